"""Where a sweep's runs go: to processes or threads of this machine, or to any other executor."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax
import loky

from yb_jax import runtime
from yb_jax.console import say
from yb_jax.errors import UsageError, require_whole
from yb_jax.training.settings.mixers import OWN_FILE, Part

_CONNECTING_SECONDS = 10
# What a program may have set in its own process, and a worker must then have too.
_INHERITED = (
    *("enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"),
    *("debug_nans", "numpy_rank_promotion", "enable_compilation_cache", "compilation_cache_dir"),
    "persistent_cache_min_compile_time_secs",
)


class Staffing(NamedTuple):
    """The arguments of `sweep` that say who does the work. Zero leaves the choice open."""

    workers: int = 0
    devices_per_run: int = 0
    executor: Any = None

    def check(self) -> None:
        require_whole(0, workers=self.workers, devices_per_run=self.devices_per_run)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise UsageError(f"executor must be an Executor, not {self.executor!r}.")
        if self != Staffing() and jax.process_count() > 1:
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
    """

    executor: Executor
    size: int
    devices: int
    processes: int = 1


def hire(staffing: Staffing, mixers: Sequence[Part]) -> contextlib.AbstractContextManager[Workers]:
    """Checks the request now. No worker starts before it is given a run."""
    devices, executor = staffing.devices_per_run or 1, staffing.executor
    if executor is not None:
        if hasattr(executor, "get_executor"):  # A Dask client.
            executor = executor.get_executor(pure=False)
        return contextlib.nullcontext(Workers(executor, staffing.workers, devices))
    in_processes = jax.default_backend() == "cpu" and _can_use_processes(mixers)
    present = runtime.usable_cores() if in_processes else jax.local_device_count()
    if devices > present:
        raise UsageError(f"--devices_per_run is {devices}, and there are {present}. Lower it.")
    count = staffing.workers or present // devices
    if in_processes:
        return _employed(Workers(PinnedProcesses(count, devices), count, devices, count))
    # Threads need no claim of their own on an accelerator, which this process may hold already.
    if jax.default_backend() != "cpu" and count * devices > present:
        raise UsageError(
            f"{count} workers with {devices} device(s) each need more than the {present} here."
            " Lower --workers."
        )
    return _employed(Workers(concurrent.futures.ThreadPoolExecutor(count), count, devices))


@contextlib.contextmanager
def cluster(address: str) -> Iterator[Executor]:
    """The workers of the Dask scheduler at `address`."""
    try:
        import distributed
    except ImportError:
        raise UsageError("--cluster needs Dask: pip install distributed.") from None
    try:
        client = distributed.Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise UsageError(
            f"No Dask scheduler answers at {address}. Give --cluster the address that"
            " `dask scheduler` prints, such as tcp://HOST:8786."
        ) from None
    with client:
        threads = client.nthreads().values()
        say(f"The cluster has {len(threads)} worker(s) so far.")
        if any(count > 1 for count in threads):
            say("Warning: a worker takes as many runs as it has threads. Give it --nthreads=1.")
        yield client.get_executor(pure=False)


def is_death(error: BaseException) -> bool:
    """Whether a future failed because its worker ended. Dask is known by name, being optional."""
    return isinstance(error, concurrent.futures.BrokenExecutor) or (
        type(error).__name__ == "KilledWorker"
    )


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
            self._pools[index] = loky.ProcessPoolExecutor(
                1,
                initializer=_settle,
                initargs=(os.getpid(), _cores_of(index, len(self._pools))),
                env=_environment(self._devices),
            )
        with _deaf_to_ctrl_c():  # The process starts here. The sweep stops it, at a checkpoint.
            self._latest[index] = future = self._pools[index].submit(*call, **named)
        return future


@contextlib.contextmanager
def _employed(workers: Workers) -> Iterator[Workers]:
    with workers.executor:
        yield workers


def _can_use_processes(mixers: Sequence[Part]) -> bool:
    """Whether a fresh process would find each mixer. One from a notebook's cell is only here."""

    def is_found(part: Part) -> bool:
        where = part.source.rpartition(":")[0]
        if not where:
            return part.module.__module__.startswith("yb_jax.")
        if part.module.__module__.startswith(OWN_FILE):
            return True
        return where != "__main__" and getattr(sys.modules[where], "__spec__", None) is not None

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
