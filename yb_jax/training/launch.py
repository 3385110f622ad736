"""One run, from a config to `result.json`."""

import contextlib
import dataclasses
import functools
import math
import os
from pathlib import Path

from yb_jax.console import log_once, muted
from yb_jax.data import Dataset, load_dataset, summary
from yb_jax.errors import DivergedError, OutOfTimeError, RunError, UsageError
from yb_jax.files import as_path, write_json
from yb_jax.training.engine import hosts, interrupts, memory
from yb_jax.training.engine.checkpoints import NO_SPACE
from yb_jax.training.engine.loop import Trainer
from yb_jax.training.ridge import ridge_variables
from yb_jax.training.settings import display
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.mixers import LINEAR
from yb_jax.training.settings.reconciling import AFTER_THE_DATA
from yb_jax.training.settings.settling import settle
from yb_jax.training.settings.suitability import examine_own_mixers
from yb_jax.training.store import inheriting, seen
from yb_jax.training.store import workdir as folder
from yb_jax.training.store.results import Result, make_divergence, make_result, read_result
from yb_jax.training.store.resuming import resumed


def train(config: Config, workdir: str | os.PathLike[str], *, minutes: float = 0) -> Result:
    """Trains, or resumes, or returns the finished result. See `make_config`.

    The model is chosen on validation, and the test set is scored once, at the end. A run
    that has begun continues on the settings that it stored, even if its recipe has changed since.
    Given `minutes`, it returns or raises within that time.

    Raises:
        UsageError: for bad input, or a folder that holds another run or another process.
        RunError: for a loss that is not finite, a full disk, or a step too large for memory.
        OutOfTimeError: a `RunError`, when the minutes are over, after saving.
        KeyboardInterrupt: on Ctrl-C or SIGTERM, after saving.
    """
    if not isinstance(config, Config):
        raise UsageError(f"train takes a Config, not {config!r}. Make one with make_config.")
    placement = hosts.Placement(deadline=interrupts.deadline_after(minutes))
    return train_at(placement, config, as_path("workdir", workdir))


def dry_run(config: Config, workdir: str = "") -> str:
    """What `train` would do. It loads the data, and writes nothing in `workdir`."""
    if workdir:
        config = resumed(config, as_path("workdir", workdir), apart=AFTER_THE_DATA)
    dataset = load_dataset(config)
    config = _settled(config, dataset, Path(workdir)) if workdir else settle(config, dataset)
    name, steps = f"{config.task}/{config.spec.name}", config.total_steps(len(dataset.train))
    return f"{display.describe(name, config, dataset.preprocessing.layout, steps)}\nPlan: 1 run.\n"


def train_at(
    placement: hosts.Placement, config: Config, workdir: Path, planned: str = ""
) -> Result:
    """`train`, on some of the devices. A sweep has checked the mixer, and `planned` the data."""
    try:
        with muted(not hosts.is_primary()):
            return _train(config, workdir, placement, planned)
    except OSError as error:
        if error.errno not in NO_SPACE:
            raise
        raise RunError(
            f"The disk is full ({error.strerror}). Free some space for {workdir} and the cache."
            " Earlier checkpoints are whole, and the same command resumes."
        ) from None
    except Exception as error:
        if not memory.is_out_of_memory(error):
            raise
        raise RunError(f"The run ran out of memory. {memory.ADVICE}") from None


def _settled(config: Config, dataset: Dataset, workdir: Path) -> Config:
    return resumed(settle(config, dataset), workdir.expanduser(), dataset.fingerprint)


def _prepared(
    config: Config, workdir: Path, placement: hosts.Placement, planned: str
) -> Trainer | None:
    """Loads, checks and compiles, and leaves the folder alone. None if the run has finished."""
    if config.init_from and workdir.resolve().is_relative_to(Path(config.init_from).resolve()):
        raise UsageError("--init_from never changes its run. Give --workdir another folder.")
    config = hosts.together(lambda: resumed(config, workdir, apart=AFTER_THE_DATA))
    dataset = hosts.together(lambda: load_dataset(config))
    if planned not in ("", dataset.fingerprint):
        raise UsageError(
            f"The data has changed since the sweep was planned: its fingerprint was {planned}, and"
            f" is {dataset.fingerprint} here. Restore it, or choose another --workdir."
        )
    config = hosts.together(lambda: _settled(config, dataset, workdir))
    if hosts.from_primary(lambda: folder.is_finished(workdir)):
        return None
    if config.data:
        log_once(summary.describe(dataset))
    layout = dataset.preprocessing.layout
    if config.init_from:
        dataset = seen.held_out_of(inheriting.prepared(config, dataset, workdir), config)
    trainer = Trainer(config, dataset, workdir, placement)
    if config.init_from:
        trainer.first_variables = functools.partial(inheriting.first_variables, config, layout)
        trainer.first_variables(trainer.programs.abstract_state.variables)  # Refuses a misfit now.
    if config.mixer == LINEAR and layout.is_numeric:
        trainer.first_variables = functools.partial(ridge_variables, dataset.train)
    if not planned:
        hosts.together(lambda: examine_own_mixers(config))
    trainer.prepare(thoroughly=math.isfinite(placement.deadline))
    return trainer


def _train(asked: Config, workdir: Path, placement: hosts.Placement, planned: str) -> Result:
    trainer = interrupts.before(
        placement.deadline, lambda: _prepared(asked, workdir, placement, planned)
    )
    if trainer is None:
        return hosts.from_primary(lambda: read_result(workdir / folder.RESULT))
    config, dataset = trainer.config, trainer.dataset
    with contextlib.ExitStack() as stack:

        def claim() -> None:
            stack.enter_context(folder.locked(workdir, placement.patience))
            # Another process may have begun a run here since the first look.
            resumed(dataclasses.replace(config, inherited={}), workdir, dataset.fingerprint)
            (workdir / folder.DIVERGED).unlink(missing_ok=True)
            folder.write_info(workdir, config, dataset)
            seen.write_seen(workdir, config, dataset)

        hosts.on_primary(claim)
        hosts.require_shared(workdir)
        stop = stack.enter_context(
            interrupts.StopRequest(placement.should_stop, placement.deadline)
        )
        try:
            test = trainer.run(stop)
        except DivergedError as error:
            record = make_divergence(trainer, str(error))
            hosts.on_primary(lambda: write_json(workdir / folder.DIVERGED, record))
            raise

        def publish() -> Result:
            folder.write_variables(workdir, trainer.best)
            write_json(workdir / folder.RESULT, make_result(trainer, test))
            return read_result(workdir / folder.RESULT)

        result = hosts.from_primary(publish)
        with contextlib.suppress(OutOfTimeError):
            stop.poll()
    return result
