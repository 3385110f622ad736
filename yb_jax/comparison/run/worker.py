"""What a worker does with one run, wherever an executor has put it."""

import collections
import contextlib
import functools
import os
import socket
import threading
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from yb_jax import runtime
from yb_jax.comparison.plan.jobs import Diverged, Done, Failed, Job, Outcome, Stopped
from yb_jax.comparison.run.channel import Line
from yb_jax.console import relayed, say
from yb_jax.errors import DivergedError, OutOfTimeError, RunError, UsageError
from yb_jax.files import explained
from yb_jax.training.engine import hosts
from yb_jax.training.engine.interrupts import Interrupted
from yb_jax.training.launch import train_at
from yb_jax.training.store.results import read_result
from yb_jax.training.store.workdir import DIVERGED

_PATIENCE_SECONDS = 60  # For a run of a killed sweep to reach a checkpoint and leave its folder.
_busy: collections.Counter[int] = collections.Counter()  # Runs, by the first of their devices.
_guard, _thread = threading.Lock(), threading.local()


class Site(NamedTuple):
    """What all the runs of a sweep have in common, wherever a worker is.

    Attributes:
        devices: how many each trains on.
        processes: how many workers share the host's memory.
        deadline: when they must stop, as `time.time` counts.
        arithmetic: the sweep's `runtime.arithmetic`.
        sender: the sweep's `process_name`.
    """

    workdir: Path
    devices: int
    processes: int
    deadline: float
    arithmetic: dict[str, Any]
    sender: str


def perform(job: Job, site: Site, line: Line) -> Outcome:
    """Trains in a worker's thread or process."""
    if not line.connect():
        return Failed(
            f"A worker on {socket.gethostname()} does not see {site.workdir}. Give"
            " --workdir a folder on a file system that every worker mounts at that path."
        )
    if line.should_stop():
        return Stopped()
    with relayed(line.send), runtime.computing_with(site.arithmetic):
        if site.sender != process_name():
            _prepare_process(site.devices)
        try:
            job.config.spec  # noqa: B018
        except UsageError as error:
            return Failed(f"A worker on {socket.gethostname()} cannot load the mixer. {error}")
        if site.devices > (present := jax.local_device_count()):
            return Failed(f"A worker has {present} device(s). Lower --devices_per_run.")
        with _claimed(site.devices) as devices, jax.default_device(devices[0]):
            limits = line.should_stop, _PATIENCE_SECONDS, site.deadline
            try:
                return attempt(job, site.workdir, hosts.Placement(devices, site.processes, *limits))
            except Interrupted:
                return Stopped()


def attempt(job: Job, workdir: Path, placement: hosts.Placement) -> Outcome:
    """Trains here and now. One broken mixer must not cost the rest of the night."""
    folder = workdir / job.name
    try:
        return Done(train_at(placement, job.config, folder, job.cell.fingerprint))
    except DivergedError:
        return Diverged(hosts.from_primary(lambda: read_result(folder / DIVERGED)))
    except OutOfTimeError as error:
        say(str(error))
        return Stopped(is_out_of_time=True)
    except (UsageError, RunError, OSError) as error:
        return Failed(explained(error))
    except Exception as error:
        if hosts.is_lost_contact(error):
            raise
        say(traceback.format_exc())
        return Failed(f"{type(error).__name__}: {error}")


def process_name() -> str:
    return f"{socket.gethostname()}:{os.getpid()}"


@functools.cache
def _prepare_process(devices: int) -> None:
    runtime.quiet_libraries()
    # XLA splits sums over its threads, so their number would change the rounding.
    os.environ.setdefault("PJRT_NPROC", str(devices))
    with contextlib.suppress(RuntimeError):  # JAX has started in this process, and stays as it is.
        runtime.configure(devices)


@contextlib.contextmanager
def _claimed(count: int) -> Iterator[Sequence[Any]]:
    """The least busy devices. A thread keeps its own if it can, since it has compiled for them."""
    devices, before = jax.local_devices(), getattr(_thread, "first", None)
    with _guard:
        starts = range(0, len(devices) - count + 1, count)
        _thread.first = first = min(starts, key=lambda start: (_busy[start], start != before))
        _busy[first] += 1
    try:
        yield devices[first : first + count]
    finally:
        with _guard:
            _busy[first] -= 1
