"""Where a sweep's runs go: to processes or threads of this machine, or to any other executor."""

import concurrent.futures
import contextlib
import importlib.util
import multiprocessing
import multiprocessing.resource_tracker
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax

from yb_jax import runtime
from yb_jax.console import log_once, say
from yb_jax.errors import RunError, UsageError, needed, require_whole
from yb_jax.ops.platform import target
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.mixers import Part

_CONNECTING_SECONDS, _ASKING_SECONDS, _ANSWERING_SECONDS = 10, 5, 30
# A model of at most this width times depth leaves an accelerator idle while it compiles or saves.
_SMALL_MODEL, _RUNS_A_DEVICE = 256, 3
# What a program may have set in its own process, and a worker must then have too.
_INHERITED = (
    *("enable_compilation_cache", "compilation_cache_dir"),
    "persistent_cache_min_compile_time_secs",
)


class WorkerOptions(NamedTuple):
    """The arguments of `sweep` that say who does the work. Zero leaves the choice open."""

    workers: int = 0
    devices_per_run: int = 0
    executor: Any = None

    def check(self) -> None:
        require_whole(0, workers=self.workers, devices_per_run=self.devices_per_run)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise UsageError(f"executor must be an Executor, not {self.executor!r}.")
        if self != WorkerOptions() and jax.process_count() > 1:
            raise UsageError(
                "With --distributed or --coordinator, all hosts train each run together. Drop"
                " those, or drop --workers, --devices_per_run and --cluster."
            )


class Workers(NamedTuple):
    """An executor at work.

    Attributes:
        size: how many runs it gets at a time; 0 for all that are ready.
        devices: for each run.
        processes: how many of its processes share one host's memory, where that is known.
        require_contact: raises a `RunError` if the runs that it has will never come back.
    """

    executor: Executor
    size: int
    devices: int
    processes: int = 1
    require_contact: Callable[[], object] = bool


def make_workers(
    options: WorkerOptions, configs: Sequence[Config]
) -> contextlib.AbstractContextManager[Workers]:
    """Checks the request now. No worker starts before it is given a run."""
    devices, executor = options.devices_per_run or 1, options.executor
    if executor is not None:
        workers = Workers(executor, options.workers, devices)
        if hasattr(executor, "get_executor"):  # A Dask client.
            runs, contact = executor.get_executor(pure=False), _contact_with(executor)
            workers = workers._replace(executor=runs, require_contact=contact)
        return contextlib.nullcontext(workers)
    on_cpu = target().platform == "cpu"
    in_processes = on_cpu and _can_use_processes([p for c in configs for p in c.spec.parts])
    present = runtime.usable_cores() if in_processes else jax.local_device_count()
    if devices > present:
        raise UsageError(f"--devices_per_run is {devices}, and there are {present}. Lower it.")
    # Runs that sum over several devices could each wait for a device that the other holds.
    if not on_cpu and devices > 1 and options.workers * devices > present:
        raise UsageError(
            f"{options.workers} workers with {devices} devices each need more than the {present}"
            " here, and only runs on one device can share it. Lower --workers."
        )
    is_small = all(config.width * config.depth <= _SMALL_MODEL for config in configs)
    each = _RUNS_A_DEVICE if is_small and devices == 1 and not on_cpu else 1
    count = options.workers or each * (present // devices)
    if in_processes:
        return _closing(Workers(PinnedProcesses(count, devices), count, devices, count))
    # Threads need no claim of their own on an accelerator, which this process may hold already.
    return _closing(Workers(concurrent.futures.ThreadPoolExecutor(count), count, devices))


@contextlib.contextmanager
def cluster(address: str) -> Iterator[Any]:
    """A client of the Dask scheduler at `address`."""
    distributed = needed("distributed", "--cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise UsageError(
            f"No Dask scheduler answers at {address}. Give --cluster the address that"
            " `dask scheduler` prints, such as tcp://HOST:8786."
        ) from None
    try:
        threads = client.nthreads().values()
        say(f"The cluster has {len(threads)} worker(s) so far.")
        if any(count > 1 for count in threads):
            say("Warning: a worker takes as many runs as it has threads. Give it --nthreads=1.")
        yield client
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=_ASKING_SECONDS)


def deaths_behind(future: Future[Any]) -> int:
    """How many workers ended while they had a run. Dask, known by name, has tried several."""
    error = None if future.cancelled() else future.exception()
    if type(error).__name__ == "KilledWorker":
        return getattr(error, "allowed_failures", 0) + 1
    return int(isinstance(error, concurrent.futures.BrokenExecutor))


def _contact_with(client: Any) -> Callable[[], None]:
    """Dask's futures wait for ever for a scheduler that has gone."""
    asked_at = time.monotonic()

    def require_contact() -> None:
        nonlocal asked_at
        if time.monotonic() - asked_at < _ASKING_SECONDS:
            return
        try:
            client.sync(client.scheduler.ncores, callback_timeout=_ANSWERING_SECONDS)
        except Exception:  # It depends on how far the client has come in giving up.
            raise RunError(
                "The Dask scheduler no longer answers. Start it again; the same command resumes."
            ) from None
        asked_at = time.monotonic()

    return require_contact


class PinnedProcesses(Executor):
    """Processes that each keep to their own cores. One that dies is replaced, and the rest go on.

    They start afresh, since a forked JAX hangs. Unlike the standard library, loky does that
    without running the caller's script again.
    """

    def __init__(self, count: int, devices: int) -> None:
        self._devices = devices
        self._pools: list[Any] = [None] * count
        self._latest: list[Future[Any] | None] = [None] * count

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        # An idle process that has started is best, since it has compiled already.
        idle = [n for n, latest in enumerate(self._latest) if latest is None or latest.done()]
        index = min(idle, key=lambda n: self._pools[n] is None, default=0)
        try:
            return self._hand_to(index, function, *arguments, **named)
        except concurrent.futures.BrokenExecutor:
            self._pools[index] = None
            return self._hand_to(index, function, *arguments, **named)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Ends the processes at once. An idle one has nothing to lose, and exits slowly."""
        for pool in filter(None, self._pools):
            pool.shutdown(wait, kill_workers=True)

    def _hand_to(self, index: int, *call: Any, **named: Any) -> Future[Any]:
        if self._pools[index] is None:
            self._pools[index] = importlib.import_module("loky").ProcessPoolExecutor(
                1,
                initializer=_settle,
                initargs=(os.getpid(), _cores_of(index, len(self._pools))),
                env=_environment(self._devices),
            )
        # CPython's tracker unblocks the signal as it starts, so it must not start with the worker.
        multiprocessing.resource_tracker.ensure_running()
        with _deaf_to_ctrl_c():  # The process starts here. The sweep stops it, at a checkpoint.
            self._latest[index] = future = self._pools[index].submit(*call, **named)
        return future


@contextlib.contextmanager
def _closing(workers: Workers) -> Iterator[Workers]:
    with workers.executor:
        yield workers


def _can_use_processes(mixers: Sequence[Part]) -> bool:
    """Whether a fresh process would find each mixer. One from a notebook's cell is only here."""

    def is_found(part: Part) -> bool:
        return not part.code.is_live if part.code else part.module.__module__.startswith("yb_jax.")

    if not importlib.util.find_spec("loky"):
        log_once(
            "Runs share this process, which is slower on a CPU. To avoid it: pip install loky."
        )
        return False
    return not multiprocessing.current_process().daemon and all(map(is_found, mixers))


def _cores_of(index: int, count: int) -> list[int]:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    each = len(cores) // count
    return cores[index * each : (index + 1) * each] or cores


def _environment(devices: int) -> dict[str, str]:
    values = {name: jax.config.values.get(f"jax_{name}") for name in _INHERITED}
    return {
        **{f"JAX_{name.upper()}": str(v) for name, v in values.items() if v is not None},
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        # Its threads start before `keep_freed_memory` could say so.
        **({} if os.environ.get("YB_JAX_ALLOCATOR") == "0" else {"MALLOC_ARENA_MAX": "1"}),
        "OPENBLAS_NUM_THREADS": "1",
        "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",  # It would take compiled programs for a leak.
    }


def _settle(parent: int, cores: list[int]) -> None:
    """Runs first in a new process: pins it, and ends it if the sweep is killed."""
    if cores:
        os.sched_setaffinity(0, cores)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A process that starts inside inherits the blocked signal, even while it is importing."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
