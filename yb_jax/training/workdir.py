"""A run's folder: what it holds, and who may write to it.

Nothing in it refers to its own location, so it can be moved.
"""

import contextlib
import dataclasses
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from flax import traverse_util

from yb_jax.console import say
from yb_jax.data import Dataset, Preprocessing
from yb_jax.errors import UsageError
from yb_jax.files import atomic_write, read_json, write_json
from yb_jax.training.config import Config

RUN_FORMAT = 1
RUN, MODEL, RESULT, CHECKPOINTS = "run.json", "model.npz", "result.json", "checkpoints"


@dataclasses.dataclass(frozen=True)
class RunInfo:
    """What `run.json` holds: all that is needed to rebuild the model and its inputs."""

    config: Config
    preprocessing: Preprocessing
    fingerprint: str


def read_info(workdir: Path) -> RunInfo:
    if not (workdir / RUN).is_file():
        raise UsageError(f"{workdir} is not a run's folder: it has no {RUN}. Check --workdir.")
    stored = read_json(workdir / RUN, RUN_FORMAT)
    try:
        preprocessing = Preprocessing.from_json(stored["preprocessing"])
        return RunInfo(Config(**stored["config"]), preprocessing, stored["fingerprint"])
    except (KeyError, TypeError) as error:
        raise UsageError(f"{workdir / RUN} is damaged, or from a later yb-jax: {error}.") from None


def write_info(workdir: Path, config: Config, dataset: Dataset) -> None:
    document = {
        "format": RUN_FORMAT,
        "config": dataclasses.asdict(config),
        "preprocessing": dataclasses.asdict(dataset.preprocessing),
        "fingerprint": dataset.fingerprint,
    }
    write_json(workdir / RUN, document)


def require_same_run(workdir: Path, config: Config, fingerprint: str | None = None) -> None:
    """Refuses a folder that holds anything but this run. Writes nothing."""
    if workdir.exists() and not workdir.is_dir():
        raise UsageError(f"{workdir} is a file. Give --workdir a folder.")
    if not (workdir / RUN).exists():
        for name in (MODEL, RESULT, CHECKPOINTS, "metrics.jsonl"):
            if (workdir / name).exists():
                raise UsageError(
                    f"{workdir} holds a {name} but no {RUN}. Choose another --workdir."
                )
        return
    stored = read_info(workdir)
    old, new = stored.config.identity(), config.identity()
    changes = [
        f"{name}: {old[name]!r} there, {new[name]!r} now" for name in new if old[name] != new[name]
    ]
    if fingerprint not in (None, stored.fingerprint):
        changes.append(f"data fingerprint: {stored.fingerprint} there, {fingerprint} now")
    if changes:
        raise UsageError(
            f"{workdir} holds a different run ({'; '.join(changes)}). Choose another --workdir."
        )


@contextlib.contextmanager
def locked(workdir: Path) -> Iterator[None]:
    """Keeps other processes out. The system drops the lock when its holder dies."""
    workdir.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(workdir / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise UsageError(
            f"Another process is training in {workdir}. Stop it, or choose another --workdir."
        ) from None
    except NotImplementedError:
        say(f"Warning: the file system of {workdir} has no locks. Run one process on it at a time.")
    try:
        yield
    finally:
        lock.release()


def write_params(workdir: Path, params: Any) -> None:
    flat: dict[str, Any] = traverse_util.flatten_dict(params, sep="/")
    with atomic_write(workdir / MODEL) as file:
        np.savez(file, **flat)


def read_params(workdir: Path) -> Any:
    path = workdir / MODEL
    if not path.exists():
        raise UsageError(f"The run in {workdir} has not finished. Its training command resumes it.")
    try:
        with path.open("rb") as file:
            return traverse_util.unflatten_dict(dict(np.load(file, allow_pickle=False)), sep="/")
    except (zipfile.BadZipFile, ValueError, EOFError):
        raise UsageError(f"{path} is damaged. Delete it and rerun the training command.") from None
