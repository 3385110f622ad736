"""The training loop: steps, validations and checkpoints, from wherever the run last stopped."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from yb_jax.console import Progress, log_once, say
from yb_jax.data import Dataset
from yb_jax.errors import DivergedError, OutOfTimeError
from yb_jax.models.norms import STATISTICS
from yb_jax.training.engine import hosts, memory
from yb_jax.training.engine.batches import BatchIndices, grown, training_indices
from yb_jax.training.engine.checkpoints import Checkpoints, History, import_orbax
from yb_jax.training.engine.extrapolation import extrapolate
from yb_jax.training.engine.feeding import Cursor, Feeder, fetched
from yb_jax.training.engine.interrupts import Interrupted, StopRequest, stopped_by
from yb_jax.training.engine.metrics import MetricsLog
from yb_jax.training.engine.optimizer import Hyperparameters
from yb_jax.training.engine.programs import programs_for
from yb_jax.training.engine.scoring import finite, useful_devices
from yb_jax.training.engine.step import StepMetrics, TrainState, as_arrays, model_variables
from yb_jax.training.objectives import objective_of
from yb_jax.training.objectives.base import Score, Totals
from yb_jax.training.settings.config import Config
from yb_jax.training.store.workdir import CHECKPOINTS

_WINDOW_SECONDS = 0.5  # The host waits for the devices about this often, to answer signals.
_VALIDATED_SECONDS = 30  # A validation is saved if the last checkpoint is this old.
_MOST_GROWTH = 16  # Of a window over the last, whose time may have been mostly overhead.
_RATES_KEPT = 200


class Trainer:
    """One run in progress. Every process of a multi-host run holds one and calls it alike."""

    def __init__(
        self, config: Config, dataset: Dataset, workdir: Path, placement: hosts.Placement
    ) -> None:
        self.config, self.dataset, self.workdir = config, dataset, workdir
        self.steps, layout = config.total_steps(len(dataset.train)), dataset.preprocessing.layout
        self.mesh = hosts.make_mesh(placement.devices or useful_devices(config, layout))
        self.objective = objective_of(layout)
        self.history = History()
        self.best: Any = None  # The variables that validated best.
        self.first_variables: Callable[[Any], Any] = lambda fresh: fresh
        self._checkpoints = Checkpoints(workdir / CHECKPOINTS, self.mesh)
        self._log: MetricsLog | None = None
        self._state: Any = None
        self.extrapolated: dict[str, Any] = {}  # Its figures on longer sequences, if it has any.
        self._saved_step, self._saved_at = 0, 0.0
        self._window = 1  # The steps that take about `_WINDOW_SECONDS`, as all hosts agree.
        masked = dataset.train.take(np.arange(1))[1] is not None
        limit = memory.device_limit(placement.processes)
        self.programs = programs_for(config, layout, masked, self.mesh, limit)

    def prepare(self, thoroughly: bool = False) -> None:
        """Compiles the step, and writes nothing. `thoroughly` leaves nothing slow for later."""
        config, (plan, self.scorer) = self.config, self.programs.compiled()
        memory.require_fit(plan)
        self.shape, self._plan = plan.shape, plan
        if config.plans_memory:
            log_once(f"  {config.spec.name} trains in {plan.describe()} on each device.")
        if (seen := self.normalised_together) not in (None, config.batch_size):
            log_once(f"  Batch norm sees {seen} of the {config.batch_size} examples at a time.")
        if thoroughly:
            import_orbax()
            one = dataclasses.replace(self.dataset.val, chosen=self.dataset.val.chosen[:1])
            self.scorer.totals(self.programs.initialize(config.seed).variables, one)

    def run(self, stop: StopRequest) -> Totals | None:
        """Trains to the last step, and leaves the model that validated best in `best`.

        Returns that model's sums on the test set, unless this is a trial.
        """
        config, data, plan = self.config, self.dataset, self._plan
        train = Feeder(data.train, self.shape, self.mesh, plan.block, plan.free_bytes, config.warp)
        val, test = (self.scorer.feeder(split, plan.free_bytes) for split in (data.val, data.test))
        size = plan.needed + sum(feeder.resident_bytes for feeder in (train, val, test))
        with memory.reserved(self.mesh, size, plan.limit, stop.poll), self._opened():
            try:
                self._train(train, val, stop)
                if not config.trial:  # Nothing reads a finished trial's checkpoint.
                    self._save()
                if config.longest:
                    model = self.programs.model
                    self.extrapolated = extrapolate(model, self.best, config, data, stop.poll)
                return None if config.trial else finite(self._totals(self.best, test, stop))
            except Interrupted:
                self._save()
                raise
            except OutOfTimeError:
                self._save()
                raise OutOfTimeError(
                    f"Out of time at step {self.history.step:,} of {self.steps:,}. The same"
                    " command goes on."
                ) from None

    @property
    def best_score(self) -> Score:
        return self.objective.score_type(*self.history.best_score, len(self.dataset.val))

    @property
    def normalised_together(self) -> int | None:
        """How many examples batch norm takes its statistics over, if the model has it."""
        seen = min(self.shape.micro * self.mesh.size, self.config.batch_size)
        return seen if self.shape.whole else None

    @contextlib.contextmanager
    def _opened(self) -> Iterator[None]:
        """The state is on the devices only inside. Every save has ended by the time it is left."""
        self._restore()
        hosts.on_primary(self._open_log)
        try:
            yield
        finally:
            self._state = None
            with contextlib.closing(self._log) if self._log else contextlib.nullcontext():
                self._checkpoints.wait()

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
            begun = self.first_variables(state.variables)
            state = state._replace(params=begun["params"], statistics=begun.get(STATISTICS))
            self.best = state.variables
        self._state = hosts.replicate(state, self.mesh)

    def _open_log(self) -> None:
        done = self.history.step, self.history.validated
        self._log = MetricsLog(self.workdir, *done, self.config.tensorboard, self.objective.running)

    def _train(self, train: Feeder, val: Feeder, stop: StopRequest) -> None:
        config, history = self.config, self.history
        cursor = Cursor(train.blocks(self._indices, range(history.step, self.steps)), train.size)
        hyper = hosts.replicate(as_arrays(Hyperparameters.of(config, self.steps)), self.mesh)
        title = f"{config.task} {config.spec.name}"
        first, self._saved_at = history.step, time.monotonic()
        with Progress(title, self.steps, "step", first) as progress:
            for target in (s for s in self._validation_steps() if s > history.validated):
                while history.step < target:
                    began, count = time.monotonic(), min(self._window, target - history.step)
                    calls = cursor.calls(count, config.steps_per_call or count)
                    losses = [self._record(rows) for rows in fetched(self._steps(calls, hyper))]
                    seconds = time.monotonic() - began
                    history.seconds += seconds
                    if history.step > first + 1:  # The first step is slow.
                        rate = count * config.batch_size / seconds
                        history.rates = [*history.rates[1 - _RATES_KEPT :], round(rate, 2)]
                    progress.advance(count, f"loss {sum(losses) / count:.3f}")
                    self._between_windows(seconds / count, stop)
                self._validate(val, stop)
                if hosts.largest(self._is_due(_VALIDATED_SECONDS))[0]:
                    self._save()

    def _indices(self, steps: range) -> BatchIndices:
        config, data = self.config, self.dataset
        is_random = bool(config.dropout or config.warp)
        indices = training_indices(
            len(data.train), self.shape, config.seed, steps, is_random=is_random
        )
        length = data.preprocessing.layout.length
        return grown(indices, steps, config.grow * self.steps, length) if config.grow else indices

    def _steps(
        self, calls: Iterator[tuple[Any, np.ndarray]], hyper: Hyperparameters
    ) -> Iterator[Any]:
        for block, span in calls:
            self._state, metrics = self._plan.step(self._state, block, span, hyper)
            yield metrics, span

    def _between_windows(self, pace: float, stop: StopRequest) -> None:
        """Takes the decisions on which all hosts must agree. `pace` is in seconds a step."""
        span = min(_WINDOW_SECONDS, self.config.checkpoint_seconds)
        fits = min(_MOST_GROWTH * self._window, max(1, int(span / pace)))
        due = self._is_due(self.config.checkpoint_seconds)
        number, due, self._window = hosts.largest(stop.number_within(fits * pace), due, fits)
        if number:
            stopped_by(number)
        if due:
            self._save()

    def _is_due(self, seconds: float) -> int:
        """A slow disk delays the next checkpoint, and never the steps."""
        is_free = not self._checkpoints.is_saving
        return int(is_free and time.monotonic() - self._saved_at >= seconds)

    def _validation_steps(self) -> list[int]:
        epochs = self.steps * self.config.batch_size / len(self.dataset.train)
        count = min(self.config.validations or max(1, round(epochs)), self.steps)
        return [math.ceil(self.steps * (n + 1) / count) for n in range(count)]

    def _record(self, rows: np.ndarray) -> float:
        """Logs the `StepMetrics` of one call, and returns the sum of their losses."""
        finite = np.isfinite(rows).all(1)
        whole = len(rows) if finite.all() else int(finite.argmin())
        if self._log is not None:
            self._log.write_steps(self.history.step + 1, rows[:whole].tolist())
        self.history.step += whole
        if whole < len(rows):
            values = dict(zip(StepMetrics._fields, rows[whole], strict=True))
            self._require_finite(values, self.history.step + 1)
        return float(rows[:, 0].sum())

    def _totals(self, variables: Any, examples: Feeder, stop: StopRequest) -> Totals:
        at_once = min(self._window, self.config.steps_per_call or self._window)
        return self.scorer.totals(variables, examples, stop.poll, at_once)

    def _validate(self, val: Feeder, stop: StopRequest) -> None:
        history, variables = self.history, jax.tree.map(np.array, self._state.variables)
        score = self.objective.score(self._totals(variables, val, stop))
        self._require_finite({"validation loss": score.loss}, history.step)
        if self._log is not None:
            self._log.write_validation(history.step, self.objective.figures(score))
        history.validated, rank = history.step, self.objective.rank
        if not history.best_step or rank(score) > rank(self.best_score):
            history.best_step, history.best_score, self.best = history.step, score[:2], variables

    def _require_finite(self, values: dict[str, float], step: int) -> None:
        for name, value in values.items():
            if not math.isfinite(value):
                saved = self._saved_step
                kept = f"the checkpoint of step {saved} is kept" if saved else "nothing was saved"
                raise DivergedError(
                    f"The {name} is {value} at step {step}; {kept}. Try a lower --learning_rate in"
                    " a new --workdir."
                )

    def _save(self) -> None:
        # If a timed save came just before a validation, a resumed run repeats that validation.
        if self.history.step > self._saved_step:
            sync = self._log.sync if self._log else lambda: None
            self._checkpoints.save(_stored(self._state, self.best), self.history, sync)
            self._saved_step, self._saved_at = self.history.step, time.monotonic()


def _stored(state: TrainState, best: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint holds. These keys are part of its format."""
    return {"state": state, "best": best["params"], "best_statistics": best.get(STATISTICS)}
