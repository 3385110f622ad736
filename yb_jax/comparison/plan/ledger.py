"""From a plan and the outcomes so far to the runs that it calls for. Nothing here has effects."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from yb_jax.comparison.plan.cells import Cell, Plan
from yb_jax.comparison.plan.jobs import Diverged, Done, Ended, Failed, Job
from yb_jax.comparison.plan.statistics import Scores, behind
from yb_jax.comparison.plan.tuning import Trial, Tuning
from yb_jax.training.settings.config import format_settings
from yb_jax.training.store.results import Result, objective_of_result


class Ledger:
    """What has ended, and so what is to run. The order of the outcomes changes nothing.

    Attributes:
        outcomes: by the name of the run.
        tunings: by the name of each cell that has a search.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.outcomes: dict[str, Ended] = {}
        self.tunings: dict[str, Tuning] = {}
        self._seeds: dict[str, int] = {}  # How many each cell gets, as far as the race has come.
        self._jobs: dict[str, Job] = {}
        for cell in plan.cells:
            self._tune(cell)
        for task in {cell.config.task for cell in plan.cells}:
            self._race(task)

    def enter(self, job: Job, outcome: Ended) -> None:
        self.outcomes[job.name] = outcome
        if job.config.trial:
            self._tune(job.cell)
        self._race(job.config.task)

    @property
    def ready(self) -> list[Job]:
        """The runs that have not ended, and wait for no other run."""
        return [job for job in self._called_for() if job.name not in self.outcomes]

    @property
    def expected(self) -> list[tuple[str, Cell, int]]:
        """The name, cell and steps of each run still to come, but for a race's later looks."""
        found = []
        for cell in (cell for cell in self.plan.cells if not self._has_dropped_out(cell)):
            runs = dict.fromkeys(self._seed_names(cell), cell.steps)
            if search := cell.search:
                lengths = [search.steps or cell.steps] * search.count + [cell.steps] * search.finals
                runs |= {trial_name(cell, number): steps for number, steps in enumerate(lengths)}
            found += [(name, cell, n) for name, n in runs.items() if name not in self.outcomes]
        return found

    def results(self) -> list[Result]:
        """Of the seeds that ran to their end, in the plan's order."""
        ended = (self.outcomes.get(j.name) for j in self._called_for() if not j.config.trial)
        return [outcome.result for outcome in ended if isinstance(outcome, Done)]

    def failures(self) -> dict[str, str]:
        """A trial may diverge without failing, unless all of a mixer's do."""
        found = {}
        for job in self._called_for():
            match self.outcomes.get(job.name):
                case Failed(cause):
                    found[job.name] = cause
                case Diverged(result) if not job.config.trial:
                    found[job.name] = result["diverged"]
        for name, tuning in self.tunings.items():
            if tuning.finished and tuning.chosen is None:
                found[name] = "Every trial of its last round diverged. Give lower --rates."
        return found

    def _called_for(self) -> Iterator[Job]:
        """Every run that the outcomes lead to, whether or not it has one itself."""
        for cell in self.plan.cells:
            tuning = self.tunings.get(cell.name)
            for number, trial in enumerate(tuning.trials if tuning else ()):
                if (name := trial_name(cell, number)) not in self._jobs:
                    note = ("final: " if trial.final else "") + format_settings(trial.settings)
                    self._jobs[name] = Job(name, cell, cell.trial_config(trial), note)
                yield self._jobs[name]
            if (chosen := tuning and tuning.chosen) or tuning is None:
                tuned: dict[str, Any] = chosen.settings if chosen else {}
                seeds = self.plan.race(cell.config.task).seeds
                for name, seed in zip(self._seed_names(cell), seeds, strict=False):
                    if name not in self._jobs:
                        self._jobs[name] = Job(name, cell, cell.seed_config(seed, tuned))
                    yield self._jobs[name]

    def _tune(self, cell: Cell) -> None:
        if (search := cell.search) is None:
            return

        def scored(number: int, trial: Trial) -> Trial:
            if (result := self._result(trial_name(cell, number))) is None:
                return trial
            score, loss = result.get(f"val_{search.metric}"), result.get("val_loss")
            return dataclasses.replace(trial, done=True, score=score, loss=loss)

        self.tunings[cell.name] = search.replay(scored)

    def _race(self, task: str) -> None:
        seeds, looks, rivals = self.plan.race(task)
        cells = [c for c in self.plan.cells if c.config.task == task]
        first = looks[0] if looks else len(seeds)
        self._seeds |= {cell.name: first for cell in cells}
        for passed, look in enumerate(looks[1:], start=1):
            rows = {}
            for cell in (cell for cell in cells if not self._has_dropped_out(cell)):
                names = self._seed_names(cell)
                if any(name not in self.outcomes for name in names):
                    return
                if len(runs := list(filter(None, map(self._result, names)))) == len(names):
                    rows[cell.name] = runs
            if not rows:
                return
            sign = objective_of_result(next(iter(rows.values()))[0]).sign
            scores = [Scores.of_runs(runs) for runs in rows.values()]
            lost = behind([*scores, *rivals], sign, looks, passed)
            self._seeds |= {name: look for name, out in zip(rows, lost, strict=False) if not out}

    def _seed_names(self, cell: Cell) -> list[str]:
        seeds = self.plan.race(cell.config.task).seeds[: self._seeds[cell.name]]
        return [f"{cell.name}/seed{seed}" for seed in seeds]

    def _result(self, name: str) -> Result | None:
        outcome = self.outcomes.get(name)
        return outcome.result if isinstance(outcome, Done | Diverged) else None

    def _has_dropped_out(self, cell: Cell) -> bool:
        """Whether a failure, or the divergence of all its trials, keeps the cell from its seeds."""
        if (tuning := self.tunings.get(cell.name)) is None:
            return False
        outcomes = (self.outcomes.get(trial_name(cell, n)) for n in range(len(tuning.trials)))
        failed = any(isinstance(outcome, Failed) for outcome in outcomes)
        return failed or (tuning.finished and tuning.chosen is None)


def trial_name(cell: Cell, number: int) -> str:
    return f"{cell.name}/trial{number}"
