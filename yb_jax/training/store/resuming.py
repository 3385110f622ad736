"""Whether a command continues the run in a folder."""

from collections.abc import Collection
from pathlib import Path

from yb_jax.console import log_once
from yb_jax.errors import UsageError
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.reconciling import FINGERPRINT, Reconciled, Stored, reconcile
from yb_jax.training.store import workdir as folder
from yb_jax.training.store.results import Result, read_result


def resumed(
    config: Config, workdir: Path, fingerprint: str = "", apart: Collection[str] = ()
) -> Config:
    """`config` with the settings that a run in `workdir` stored. Writes nothing.

    Raises:
        UsageError: if the user's own settings, or the data, contradict that run.
    """
    if not folder.holds_a_run(workdir):
        return config
    info = folder.read_info(workdir)
    found = reconcile(config, Stored(info.config, info.given, info.fingerprint), fingerprint, apart)
    advice = info.caveat if FINGERPRINT in found.conflicts else ""
    if found.conflicts.keys() & {"steps", "epochs"} and folder.is_finished(workdir):
        advice += f" To train it further, start a new run with --init_from={workdir}."
    _require_no_conflict(found, workdir, advice)
    return announced(found, workdir)


def stored_result(config: Config, workdir: Path, fingerprint: str) -> Result | None:
    """The result of this run, or the record of its divergence, though nothing else may be there.

    None also where the run's model is missing, and a checkpoint can give it back.
    """
    paths = (workdir / name for name in (folder.RESULT, folder.DIVERGED))
    result = next((read_result(path) for path in paths if path.exists()), None)
    if result and not (workdir / folder.RUN).exists():
        theirs = Config(**result["config"])
        stored = Stored(
            theirs, theirs.settings() | config.settings(), result["data"]["fingerprint"]
        )
        _require_no_conflict(reconcile(config, stored, fingerprint), workdir)
        return result
    resumed(config, workdir, fingerprint)
    lacks_model = result and "diverged" not in result and not folder.is_finished(workdir)
    return None if lacks_model and (workdir / folder.CHECKPOINTS).exists() else result


def announced(found: Reconciled, where: Path) -> Config:
    """Its config, after saying which stored settings replace the recipe's."""
    if found.adopted:
        shown = ", ".join(f"{name}={old} (now {new})" for name, (old, new) in found.adopted.items())
        log_once(f"The recipe has changed. Continuing on the settings stored in {where}: {shown}.")
    return found.config


def _require_no_conflict(found: Reconciled, workdir: Path, advice: str = "") -> None:
    if found.conflicts:
        raise UsageError(
            f"{workdir} holds a different run ({found.refusal()}).{advice} Choose another"
            " --workdir."
        )
