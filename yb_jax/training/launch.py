"""One run, from a config to `result.json`."""

import contextlib
import errno
import os
from pathlib import Path

from yb_jax.console import muted
from yb_jax.data import load_dataset
from yb_jax.errors import RunError
from yb_jax.files import write_json
from yb_jax.training import workdir as folder
from yb_jax.training.config import Config
from yb_jax.training.engine import hosts
from yb_jax.training.engine.interrupts import StopRequest
from yb_jax.training.engine.loop import Trainer
from yb_jax.training.results import Result, make_result, read_result


def train(config: Config, workdir: str | os.PathLike[str]) -> Result:
    """Trains, or resumes, or returns the finished result. See `make_config`.

    The model is chosen on validation, and the test set is scored once, at the end.

    Raises:
        UsageError: for bad input, or a folder that holds another run or another process.
        RunError: for a loss that is not finite, or a full disk.
        KeyboardInterrupt: on Ctrl-C or SIGTERM, after saving.
    """
    try:
        with muted(not hosts.is_primary()):
            return _train(config, Path(workdir).expanduser())
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RunError(
            f"The disk is full ({error.strerror}). Free some space for {workdir} and the cache."
            " Earlier checkpoints are whole, and the same command resumes."
        ) from None


def is_finished(workdir: Path) -> bool:
    return (workdir / folder.RESULT).exists() and (workdir / folder.MODEL).exists()


def _train(config: Config, workdir: Path) -> Result:
    hosts.together(lambda: folder.require_same_run(workdir, config))
    dataset = hosts.together(lambda: load_dataset(config))
    hosts.together(lambda: folder.require_same_run(workdir, config, dataset.fingerprint))
    if hosts.largest(is_finished(workdir))[0]:
        return read_result(workdir / folder.RESULT)
    trainer = Trainer(config, dataset, workdir)

    with contextlib.ExitStack() as stack:

        def claim() -> None:
            stack.enter_context(folder.locked(workdir))
            folder.require_same_run(workdir, config, dataset.fingerprint)  # It may be new.
            folder.write_info(workdir, config, dataset)

        hosts.on_primary(claim)
        stop = stack.enter_context(StopRequest())
        trainer.run(stop)
        test = trainer.scorer.totals({"params": trainer.best_params}, dataset.test, stop.poll)

        def publish() -> None:
            folder.write_params(workdir, trainer.best_params)
            write_json(workdir / folder.RESULT, make_result(trainer, test))

        hosts.on_primary(publish)
        stop.poll()
    return read_result(workdir / folder.RESULT)
