"""The devices and processes of a run. With one process, all of this is trivial."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

from yb_jax.errors import RunError
from yb_jax.training.engine.step import AXIS, WHOLE

T = TypeVar("T")


def make_mesh(local: bool = False) -> Mesh:
    """One axis over all devices, in process order. `jax.make_mesh` would give Explicit axes."""
    devices = jax.local_devices() if local else jax.devices()
    return Mesh(np.array(sorted(devices, key=lambda d: (d.process_index, d.id))), (AXIS,))


def is_primary() -> bool:
    return jax.process_index() == 0


def largest(*values: int) -> list[int]:
    """Each value's maximum over the processes, so that all of them take the same decision."""
    if jax.process_count() == 1:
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


def on_primary(action: Callable[[], Any]) -> None:
    """Runs `action` in the first process while the others wait for it."""
    together(action if is_primary() else lambda: None)


def from_primary(action: Callable[[], T]) -> T:
    """What `action` returns in the first process, which must suit JSON, in every process.

    On a network file system, the others may not yet see a file that the first has just written.
    """
    value: Any = together(action if is_primary() else lambda: None)
    if jax.process_count() == 1:
        return value
    sent = np.frombuffer(json.dumps(value).encode(), np.uint8)
    buffer = np.full(largest(len(sent))[0], ord(" "), np.uint8)
    buffer[: len(sent)] = sent
    return json.loads(multihost_utils.broadcast_one_to_all(buffer).astype(np.uint8).tobytes())


def replicate(tree: Any, mesh: Mesh) -> Any:
    """A fresh copy of `tree` on every device."""
    sharding = NamedSharding(mesh, WHOLE)

    def copy(leaf: Any) -> jax.Array:
        value = np.array(leaf)
        return jax.make_array_from_callback(value.shape, sharding, lambda index: value[index])

    return jax.tree.map(copy, tree)
