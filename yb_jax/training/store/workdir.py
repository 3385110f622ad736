"""A run's folder: what it holds, and who may write to it.

Nothing in it refers to its own location, so it can be moved.
"""

import contextlib
import dataclasses
import os
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from flax import traverse_util

from yb_jax import files, migrations
from yb_jax.data import Dataset, Preprocessing
from yb_jax.errors import UsageError
from yb_jax.files import atomic_write, files_named, read_json, write_json
from yb_jax.models.norms import STATISTICS
from yb_jax.training.settings.config import FIELDS, Config

RUN_FORMAT = 2
RUN, MODEL, RESULT, CHECKPOINTS = "run.json", "model.npz", "result.json", "checkpoints"
DIVERGED, MIXER, SEEN = "diverged.json", "mixer", "seen.npz"


@dataclasses.dataclass(frozen=True)
class RunInfo:
    """What `run.json` holds: all that is needed to rebuild the model and its inputs.

    Attributes:
        given: the settings that the user chose, as opposed to a recipe.
        caveat: why the same files may now have another fingerprint, if there is such a reason.
    """

    config: Config
    preprocessing: Preprocessing
    fingerprint: str
    given: tuple[str, ...]
    caveat: str = ""


def read_info(workdir: Path) -> RunInfo:
    if not (workdir / RUN).is_file():
        raise UsageError(f"{workdir} is not a run's folder: it has no {RUN}. Check --workdir.")
    stored = read_json(workdir / RUN, RUN_FORMAT)
    try:
        stored = migrations.run(stored)
        preprocessing = Preprocessing.from_json(stored["preprocessing"])
        rest = stored["fingerprint"], tuple(stored["given"]), stored.get("caveat", "")
        return RunInfo(Config(**stored["config"]), preprocessing, *rest)
    except (KeyError, TypeError) as error:
        raise UsageError(f"{workdir / RUN} is damaged, or from a later yb-jax: {error}.") from None


def write_info(workdir: Path, config: Config, dataset: Dataset) -> None:
    document = {
        "format": RUN_FORMAT,
        "config": {name: getattr(config, name) for name in FIELDS},
        "given": config.given(),
        "preprocessing": dataclasses.asdict(dataset.preprocessing),
        "fingerprint": dataset.fingerprint,
    }
    for code in config.spec.codes if config.mixer_code else ():
        for name, text in [(code.file_name, code.text), *(h[1:] for h in code.helpers)]:
            (copy := workdir / MIXER / name).parent.mkdir(parents=True, exist_ok=True)
            files.write_text(copy, text)
    write_json(workdir / RUN, document)


def holds_a_run(workdir: Path) -> bool:
    """Refuses a path that holds anything but a run, or nothing of one."""
    if workdir.exists() and not workdir.is_dir():
        raise UsageError(f"{workdir} is a file. Give --workdir a folder.")
    if (workdir / RUN).exists():
        return True
    for name in (MODEL, RESULT, CHECKPOINTS, SEEN, "metrics.jsonl"):
        if (workdir / name).exists():
            raise UsageError(f"{workdir} holds a {name} but no {RUN}. Choose another --workdir.")
    return False


def runs_under(folder: str) -> list[Path]:
    """The finished runs of a sweep's folder, without its trials; or else the folder itself."""
    top = Path(folder).expanduser()
    found = [] if (top / RUN).exists() else [path.parent for path in files_named(MODEL, top)]
    return [run for run in found if not read_info(run).config.trial] or [top]


def is_finished(workdir: Path) -> bool:
    return (workdir / RESULT).exists() and (workdir / MODEL).exists()


@contextlib.contextmanager
def locked(workdir: Path, patience: float = 0) -> Iterator[None]:
    """Keeps other processes out, while this one lives. Folders that stay empty are not left."""
    made = [path for path in (workdir, *workdir.parents) if not path.exists()]
    workdir.mkdir(parents=True, exist_ok=True)
    _require_locks_and_renames(workdir)
    lock = filelock.FileLock(workdir / ".lock", patience)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise UsageError(
            f"Another process is training in {workdir}. Stop it, or choose another --workdir."
        ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            if made and os.listdir(workdir) == [".lock"]:
                (workdir / ".lock").unlink()
                for path in made:
                    path.rmdir()
        lock.release()


def _require_locks_and_renames(workdir: Path) -> None:
    """Checkpoints need both. Better to fail now than at the first one."""
    with tempfile.TemporaryDirectory(dir=workdir, prefix=".probe") as top:
        (before := Path(top, "before")).mkdir()
        try:
            with (before / "file").open("w") as file:
                if hasattr(os, "lockf"):
                    os.lockf(file.fileno(), os.F_TLOCK, 0)
            before.rename(Path(top, "after"))
        except OSError as error:
            raise UsageError(
                f"The file system of {workdir} cannot lock a file or rename a folder"
                f" ({error.strerror}). Give --workdir a folder on another one. Lustre needs its"
                " flock option, and gcsfuse a hierarchical namespace or --rename-dir-limit."
            ) from None


def write_variables(workdir: Path, variables: Any) -> None:
    """Stores the parameters by path, and any statistics of batch norm under `batch_stats/`."""
    others = {name: tree for name, tree in variables.items() if name != "params"}
    flat: dict[str, Any] = traverse_util.flatten_dict(variables["params"] | others, sep="/")
    with atomic_write(workdir / MODEL) as file:
        np.savez(file, **flat)


def read_variables(workdir: Path) -> Any:
    path = workdir / MODEL
    if not path.exists():
        raise UsageError(f"The run in {workdir} has not finished. Its training command resumes it.")
    try:
        with path.open("rb") as file:
            params = traverse_util.unflatten_dict(dict(np.load(file, allow_pickle=False)), sep="/")
    except (zipfile.BadZipFile, ValueError, EOFError):
        raise UsageError(f"{path} is damaged. Delete it and rerun the training command.") from None
    statistics = {STATISTICS: params.pop(STATISTICS)} if STATISTICS in params else {}
    return {"params": params, **statistics}
