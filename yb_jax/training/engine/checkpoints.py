"""Orbax checkpoints that survive a kill, a full disk, damage and a change of devices."""

import concurrent.futures
import contextlib
import dataclasses
import errno
import functools
import hashlib
import json
import os
import re
import shutil
import stat
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from yb_jax import migrations
from yb_jax.console import say
from yb_jax.errors import DivergedError, RunError, UsageError
from yb_jax.training.engine import hosts
from yb_jax.training.engine.step import WHOLE

CHECKPOINT_FORMAT = 2
NO_SPACE = (errno.ENOSPC, errno.EDQUOT)
_KEEP = 2
_one_at_a_time = threading.Lock()  # Orbax numbers its operations for the whole process.


@dataclasses.dataclass
class History:
    """All that a run knows beside its arrays."""

    step: int = 0
    validated: int = 0  # The step of the last validation.
    best_step: int = 0
    best_score: Sequence[float] = (0.0, 0.0)  # The first two figures of a score.
    seconds: float = 0.0
    rates: list[float] = dataclasses.field(default_factory=list)  # Recent examples a second.


def named_leaves(tree: Any) -> dict[str, Any]:
    """A flat view, so that what is stored does not depend on the classes that hold it."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


class Checkpoints:
    """The folders `<step>/` under `folder`. Every process of a run calls each method."""

    def __init__(self, folder: Path, mesh: Mesh) -> None:
        self._folder, self._mesh = folder.absolute(), mesh
        self._saving: concurrent.futures.Future[None] | None = None

    def steps(self) -> list[int]:
        return sorted(int(path.name) for path in self._folder.glob("*") if path.name.isdecimal())

    def save(self, tree: Any, history: History, first: Callable[[], None]) -> None:
        """Copies its arguments, and then calls `first` and writes in the background.

        Older checkpoints go only once this one is whole. Several hosts write in the foreground,
        since Orbax's exchanges between them must keep their order with the steps'.
        """
        self.wait()
        arrays = {name: np.array(leaf) for name, leaf in named_leaves(tree).items()}
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise DivergedError(
                f"A parameter is not finite at step {history.step}. Lower --learning_rate."
            )
        write = functools.partial(self._write, arrays, dataclasses.asdict(history), first)
        if hosts.are_several():
            write()
        else:
            pool = concurrent.futures.ThreadPoolExecutor(1)
            self._saving = pool.submit(write)
            pool.shutdown(wait=False)

    @property
    def is_saving(self) -> bool:
        """Raises the error of a save that has failed."""
        if self._saving and self._saving.done():
            self.wait()
        return self._saving is not None

    def wait(self) -> None:
        """Returns once the last checkpoint is whole."""
        saving, self._saving = self._saving, None
        if saving:
            saving.result()

    def _write(
        self, arrays: dict[str, np.ndarray], fields: dict[str, Any], first: Callable[[], None]
    ) -> None:
        hosts.on_primary(first)
        ocp = import_orbax()
        note = {"format": CHECKPOINT_FORMAT, "history": fields, "sha256": _digest(arrays, fields)}
        stored = hosts.replicate(arrays, self._mesh) if hosts.are_several() else arrays
        items = ocp.args.Composite(
            arrays=ocp.args.StandardSave(stored), note=ocp.args.JsonSave(note)
        )
        path = self._folder / str(fields["step"])
        try:
            with _one_at_a_time, ocp.Checkpointer(ocp.CompositeCheckpointHandler()) as checkpointer:
                checkpointer.save(path, args=items)
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as the latter.
            if hosts.is_primary():  # What Orbax's threads write after this goes at the next start.
                self._remove_leftovers()
            cause = _cause(error)
            fix = " Free some space." if cause in map(os.strerror, NO_SPACE) else ""
            raise RunError(
                f"Could not write {path} ({cause}).{fix} Earlier checkpoints are whole, and the"
                " same command resumes."
            ) from None
        hosts.on_primary(lambda: self._finish(path))

    def restore(self, like: Any) -> tuple[Any, History] | None:
        """The newest whole checkpoint, as NumPy arrays in the structure of `like`, if any."""
        hosts.on_primary(self._remove_leftovers)
        damaged = []
        for step in reversed(hosts.from_primary(self.steps)):
            try:
                found = self._read(self._folder / str(step), like)
            except UsageError:
                raise
            except Exception as error:  # Damage surfaces as almost any exception.
                say(
                    f"Warning: checkpoint {step} in {self._folder} is damaged"
                    f" ({type(error).__name__})."
                )
                damaged.append(step)
                continue
            if damaged:
                say(f"Falling back to checkpoint {step}.")
                hosts.on_primary(lambda: self._set_aside(damaged))
            return found
        if damaged:
            raise RunError(
                f"No checkpoint in {self._folder} is whole. Move that folder away to start again."
            )
        return None

    def _read(self, path: Path, like: Any) -> tuple[Any, History]:
        ocp = import_orbax()
        note = json.loads((path / "note" / "metadata").read_bytes())
        if note["format"] > CHECKPOINT_FORMAT:
            raise UsageError(f"{path} has format {note['format']}. Upgrade yb-jax to resume it.")
        sharding = NamedSharding(self._mesh, WHOLE)
        target = {
            name: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)
            for name, leaf in named_leaves(like).items()
        }
        with _one_at_a_time, ocp.Checkpointer(ocp.CompositeCheckpointHandler()) as checkpointer:
            items = checkpointer.restore(
                path, args=ocp.args.Composite(arrays=ocp.args.StandardRestore(target))
            )
        arrays = {name: np.asarray(items["arrays"][name]) for name in target}
        if _digest(arrays, note["history"]) != note["sha256"]:
            raise OSError("The checksum differs.")
        history = History(**migrations.history(note["history"]))
        return jax.tree.unflatten(jax.tree.structure(like), arrays.values()), history

    def _finish(self, path: Path) -> None:
        for file in path.rglob("*"):  # On disk before its predecessor goes, should the power fail.
            if file.is_file():
                with file.open("r+b") as handle:
                    os.fsync(handle.fileno())
        for step in self.steps()[:-_KEEP]:
            (self._folder / str(step)).rename(self._folder / f"{step}.old")
        self._remove_leftovers()

    def _set_aside(self, steps: list[int]) -> None:
        for step in steps:
            aside = self._folder / f"{step}.damaged"
            shutil.rmtree(aside, ignore_errors=True)
            (self._folder / str(step)).rename(aside)

    def _remove_leftovers(self) -> None:
        for pattern in ("*.old", "*.orbax-checkpoint-tmp*"):
            for path in self._folder.glob(pattern):
                _remove(path)


def _remove(folder: Path) -> None:
    """Empties the files first, since a deleted file still counts against a Google Drive."""
    for file in folder.rglob("*"):
        with contextlib.suppress(OSError):
            status = file.lstat()
            if stat.S_ISREG(status.st_mode) and status.st_nlink == 1:  # Not a backup's too.
                os.truncate(file, 0)
    shutil.rmtree(folder, ignore_errors=True)


def _cause(error: Exception) -> str:
    """The operating system's reason, which TensorStore buries in a long message."""
    if code := re.search(r"os_error_code='(\d+)'", str(error)):
        return os.strerror(int(code[1]))
    return str(getattr(error, "strerror", None) or error).split(" [source")[0][-160:]


def _digest(arrays: dict[str, np.ndarray], history: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(history, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()


def import_orbax() -> Any:
    """Imported late: it takes seconds, and a fresh run should not wait for it to start."""
    with _one_at_a_time:
        import orbax.checkpoint

    return orbax.checkpoint
