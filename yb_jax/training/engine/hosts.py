"""The devices and processes of a run. With one process, all of this is trivial."""

import json
import math
import os
import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

from yb_jax.errors import RunError, UsageError
from yb_jax.files import appears
from yb_jax.training.engine.step import AXIS, WHOLE

T = TypeVar("T")


class Placement(NamedTuple):
    """Where a run trains, and what may stop it. The default is a run with the machine to itself.

    Attributes:
        devices: by default all that the run can keep busy.
        processes: how many divide the host's memory.
        should_stop: whether the sweep that started the run wants it to stop.
        patience: seconds to wait for a process that is still leaving the run's folder.
        deadline: when it must stop, as `time.time` counts.
    """

    devices: Sequence[Any] = ()
    processes: int = 1
    should_stop: Callable[[], bool] = bool
    patience: float = 0
    deadline: float = math.inf


def make_mesh(devices: Sequence[Any] = ()) -> Mesh:
    """One axis over these devices, or all, in order. `jax.make_mesh` would give Explicit axes."""
    devices = devices or jax.devices()
    return Mesh(np.array(sorted(devices, key=lambda d: (d.process_index, d.id))), (AXIS,))


def is_primary() -> bool:
    return jax.process_index() == 0


def are_several() -> bool:
    return jax.process_count() > 1


def largest(*values: int) -> list[int]:
    """Each value's maximum over the processes, so that all of them take the same decision."""
    if not are_several():
        return list(values)
    return multihost_utils.process_allgather(np.array(values, np.int32)).max(0).tolist()


def together(action: Callable[[], T]) -> T:
    """Runs `action` in every process. If it fails in one, all raise, and none is left waiting."""
    try:
        value = action()
    except Exception:
        largest(1)
        raise
    if largest(0)[0]:
        raise RunError("Another process of this run failed; see its output.")
    return value


def is_lost_contact(error: BaseException) -> bool:
    """Whether an exchange failed because another process has ended without a word."""
    from_xla = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return from_xla and re.search("Gloo .*failed|NCCL operation", str(error)) is not None


def on_primary(action: Callable[[], Any]) -> None:
    """Runs `action` in the first process while the others wait for it."""
    together(action if is_primary() else lambda: None)


def from_primary(action: Callable[[], T]) -> T:
    """What `action` returns in the first process, which must suit JSON, in every process.

    On a network file system, the others may not yet see a file that the first has just written.
    """
    value: Any = together(action if is_primary() else lambda: None)
    if not are_several():
        return value
    sent = np.frombuffer(json.dumps(value).encode(), np.uint8)
    buffer = np.full(largest(len(sent))[0], ord(" "), np.uint8)
    buffer[: len(sent)] = sent
    return json.loads(multihost_utils.broadcast_one_to_all(buffer).astype(np.uint8).tobytes())


def require_shared(folder: Path) -> None:
    """Stops every process unless all of them see the same `folder`, which the first has made."""
    if not are_several():
        return

    def mark() -> str:
        os.close((made := tempfile.mkstemp(dir=folder, prefix=".probe"))[0])
        return Path(made[1]).name

    name = from_primary(mark)
    blind = largest(0 if appears(folder / name) else jax.process_index() + 1)[0]
    on_primary((folder / name).unlink)
    if blind:
        raise UsageError(
            f"Process {blind - 1} does not see what process 0 writes to --workdir ({folder}). Give"
            " every host the same folder, on a file system that all of them mount."
        )


def replicate(tree: Any, mesh: Mesh) -> Any:
    """A fresh copy of `tree` on every device."""
    sharding = NamedSharding(mesh, WHOLE)

    def copy(leaf: Any) -> jax.Array:
        value = np.array(leaf)
        return jax.make_array_from_callback(value.shape, sharding, lambda index: value[index])

    return jax.tree.map(copy, tree)
