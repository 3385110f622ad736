"""The training loop: steps, validations and checkpoints, from wherever the run last stopped."""

import itertools
import math
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from yb_jax.console import Progress, remark, say
from yb_jax.data import Dataset
from yb_jax.errors import DivergedError
from yb_jax.models.norms import STATISTICS
from yb_jax.training.engine import hosts, memory
from yb_jax.training.engine.batches import prefetched, training_batch
from yb_jax.training.engine.checkpoints import Checkpoints, History
from yb_jax.training.engine.interrupts import Interrupted, StopRequest
from yb_jax.training.engine.metrics import MetricsLog, Record
from yb_jax.training.engine.optimizer import Knobs
from yb_jax.training.engine.programs import programs_for
from yb_jax.training.engine.step import (
    StepMetrics,
    TrainState,
    as_arrays,
    model_variables,
)
from yb_jax.training.objectives import objective_of
from yb_jax.training.objectives.base import Score
from yb_jax.training.settings.config import Config
from yb_jax.training.store.workdir import CHECKPOINTS

# The host waits for the devices about this often, to log and to answer signals.
_WINDOW_SECONDS = 1.0
# On several CPU devices, XLA deadlocks once 32 computations that sum over devices are queued.
_STEPS_QUEUED = 8
_RATES_KEPT = 200


class Trainer:
    """One run in progress. Every process of a multi-host run holds one and calls it alike."""

    def __init__(
        self, config: Config, dataset: Dataset, workdir: Path, placement: hosts.Placement
    ) -> None:
        self.config, self.dataset, self.workdir = config, dataset, workdir
        self.steps, layout = config.total_steps(len(dataset.train)), dataset.preprocessing.layout
        self.mesh = hosts.make_mesh(placement.devices)
        self.objective = objective_of(layout)
        self.history = History()
        self.best: Any = None  # The variables that validated best.
        self._checkpoints = Checkpoints(workdir / CHECKPOINTS, self.mesh)
        self._log: MetricsLog | None = None
        self._state: Any = None
        self._saved_step = 0
        masked = dataset.train.take(np.arange(1))[1] is not None
        limit = memory.device_limit(placement.processes)
        self.programs = programs_for(config, layout, masked, self.mesh, limit)

    def run(self, stop: StopRequest) -> None:
        """Trains to the last step, leaving the model that validated best in `best`."""
        self._plan()
        self._restore()
        hosts.on_primary(self._open_log)
        try:
            self._train(stop)
        finally:
            if self._log is not None:
                self._log.close()

    @property
    def best_score(self) -> Score:
        return Score(self.history.best_accuracy, self.history.best_loss, len(self.dataset.val))

    @property
    def normalised_together(self) -> int | None:
        """How many examples batch norm takes its statistics over, if the model has it."""
        seen = min(self.shape.micro * self.mesh.size, self.config.batch_size)
        return seen if self.shape.whole else None

    def _plan(self) -> None:
        config, (plan, self.scorer) = self.config, self.programs.compiled()
        memory.require_fit(plan)
        self.shape, self._step = plan.shape, plan.step
        if config.plans_memory:
            remark(f"  {config.spec.name} trains in {plan.describe()} on each device.")
        if (seen := self.normalised_together) not in (None, config.batch_size):
            remark(f"  Batch norm sees {seen} of the {config.batch_size} examples at a time.")

    def _restore(self) -> None:
        shapes = self.programs.abstract_state
        like = _stored(shapes, shapes.variables)
        if found := self._checkpoints.restore(like):
            tree, self.history = found
            state, self.best = tree["state"], model_variables(tree["best"], tree["best_statistics"])
            self._saved_step = self.history.step
            say(f"Resuming from step {self.history.step:,} of {self.steps:,}.")
        else:
            state = jax.device_get(self.programs.initialize(self.config.seed))
            self.best = state.variables
        self._state = hosts.replicate(state, self.mesh)

    def _open_log(self) -> None:
        history = self.history
        self._log = MetricsLog(
            self.workdir, history.step, history.validated, self.config.tensorboard
        )

    def _train(self, stop: StopRequest) -> None:
        config, history = self.config, self.history
        batches = prefetched(
            lambda n: training_batch(
                self.dataset.train, self.shape, self.mesh, config.seed, n, config.warp
            ),
            range(history.step, self.steps),
        )
        knobs = hosts.replicate(as_arrays(Knobs.of(config, self.steps)), self.mesh)
        title = f"{config.task} {config.spec.name}"
        window, warm, saved_at = 1, False, time.monotonic()
        with Progress(title, self.steps, "step", history.step) as progress:
            for target in (s for s in self._validation_steps() if s > history.validated):
                while history.step < target:
                    began, pending = time.monotonic(), []
                    for batch in itertools.islice(batches, min(window, target - history.step)):
                        self._state, metrics = self._step(self._state, batch, knobs)
                        pending.append(metrics)
                        if len(pending) >= _STEPS_QUEUED:
                            jax.block_until_ready(pending[-_STEPS_QUEUED])
                    loss = self._record(jax.device_get(pending))
                    seconds = time.monotonic() - began
                    history.seconds += seconds
                    if warm:  # The first step is slow.
                        rate = len(pending) * config.batch_size / seconds
                        history.rates = [*history.rates[1 - _RATES_KEPT :], round(rate, 2)]
                    progress.advance(len(pending), f"loss {loss:.3f}")

                    due = int(time.monotonic() - saved_at >= config.checkpoint_seconds)
                    span = min(_WINDOW_SECONDS, config.checkpoint_seconds)
                    fits = min(100, max(1, int(span * len(pending) / seconds)))
                    signal, due, window = hosts.largest(stop.number, due, fits)
                    if signal or due:
                        self._save()
                        saved_at = time.monotonic()
                    if signal:
                        raise Interrupted(signal)
                    warm = True
                self._validate(stop)
                if not config.trial:  # Most trials take less time to repeat than to save.
                    self._save()
                    saved_at = time.monotonic()

    def _validation_steps(self) -> list[int]:
        epochs = self.steps * self.config.batch_size / len(self.dataset.train)
        count = min(self.config.validations or max(1, round(epochs)), self.steps)
        return [math.ceil(self.steps * (n + 1) / count) for n in range(count)]

    def _record(self, window: list[StepMetrics]) -> float:
        """Logs a window of steps, and returns their mean loss."""
        records: list[Record] = []
        for metrics in window:
            values = {name: float(value) for name, value in metrics._asdict().items()}
            self._require_finite(values, self.history.step + 1, records)
            self.history.step += 1
            records.append({"step": self.history.step, "split": "train", **values})
        self._write(records)
        return float(np.mean([record["loss"] for record in records]))

    def _validate(self, stop: StopRequest) -> None:
        history, variables = self.history, jax.tree.map(np.array, self._state.variables)
        try:
            score = Score.of(self.scorer.totals(variables, self.dataset.val, stop.poll))
        except Interrupted:
            self._save()
            raise
        self._require_finite({"validation loss": score.loss}, history.step, [])
        self._write([{"step": history.step, "split": "val", **self.objective.figures(score)}])
        history.validated, rank = history.step, self.objective.rank
        if not history.best_step or rank(score) > rank(self.best_score):
            history.best_step = history.step
            history.best_accuracy, history.best_loss = score.accuracy, score.loss
            self.best = variables

    def _require_finite(self, values: dict[str, float], step: int, unwritten: list[Record]) -> None:
        for name, value in values.items():
            if not math.isfinite(value):
                self._write(unwritten)
                kept = (
                    f"the checkpoint of step {self._saved_step} is kept"
                    if self._saved_step
                    else "nothing was saved"
                )
                raise DivergedError(
                    f"The {name} is {value} at step {step}; {kept}. Try a lower --learning_rate in"
                    " a new --workdir."
                )

    def _save(self) -> None:
        # If a timed save came just before a validation, a resumed run repeats that validation.
        if self.history.step > self._saved_step:
            hosts.on_primary(lambda: self._log.sync() if self._log else None)
            self._checkpoints.save(_stored(self._state, self.best), self.history)
            self._saved_step = self.history.step

    def _write(self, records: list[Record]) -> None:
        if self._log is not None:
            self._log.write(records)


def _stored(state: TrainState, best: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint holds. These keys are part of its format."""
    return {"state": state, "best": best["params"], "best_statistics": best.get(STATISTICS)}
