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
from yb_jax.comparison.channel import Line
from yb_jax.comparison.schedule import Answer
from yb_jax.console import relayed, say
from yb_jax.errors import DivergedError, RunError, UsageError
from yb_jax.training.engine import hosts
from yb_jax.training.engine.interrupts import Interrupted
from yb_jax.training.launch import train_at
from yb_jax.training.settings.config import Config
from yb_jax.training.store.results import read_result
from yb_jax.training.store.workdir import DIVERGED

_PATIENCE_SECONDS = 60  # For a run of a killed sweep to reach a checkpoint and leave its folder.
_busy: collections.Counter[int] = collections.Counter()  # Runs, by the first of their devices.
_guard, _thread = threading.Lock(), threading.local()


class Order(NamedTuple):
    """A run as it travels to a worker.

    Attributes:
        devices: how many it trains on.
        processes: how many workers share the host's memory.
        sender: the sweep's `process_name`.
    """

    config: Config
    folder: Path
    line: Line
    devices: int
    processes: int
    sender: str


def perform(order: Order) -> Answer | None:
    """Trains in a worker's thread or process. Returns None if the run was stopped first."""
    if not order.line.connect():
        return Answer(
            None,
            f"A worker on {socket.gethostname()} does not see {order.folder.parents[2]}. Give"
            " --workdir a folder on a file system that every worker mounts at that path.",
        )
    if order.line.is_recalled():
        return None
    with relayed(order.line.send):
        if order.sender != process_name():
            _prepare_process(order.devices)
        if order.devices > (present := jax.local_device_count()):
            cause = f"A worker has {present} device(s). Lower --devices_per_run."
            return Answer(None, cause)
        with _claimed(order.devices) as devices, jax.default_device(devices[0]):
            recalled = order.line.is_recalled
            placement = hosts.Placement(devices, order.processes, recalled, _PATIENCE_SECONDS)
            try:
                return attempt(order.config, order.folder, placement)
            except Interrupted:
                return None


def attempt(config: Config, folder: Path, placement: hosts.Placement) -> Answer:
    """Trains here and now. One broken mixer must not cost the rest of the night."""
    try:
        return Answer(train_at(placement, config, folder))
    except DivergedError:
        return Answer(hosts.from_primary(lambda: read_result(folder / DIVERGED)))
    except (UsageError, RunError, OSError) as error:
        return Answer(None, str(error))
    except Exception as error:
        if hosts.is_lost_contact(error):
            raise
        say(traceback.format_exc())
        return Answer(None, f"{type(error).__name__}: {error}")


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
