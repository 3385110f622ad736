"""From a plan and the answers so far to the runs that it calls for. Nothing here has effects."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from yb_jax.comparison.plan import Cell, Plan
from yb_jax.comparison.report.statistics import Scores, behind
from yb_jax.comparison.tuning import Trial, Tuning
from yb_jax.training.settings.config import Config, spelled
from yb_jax.training.store.results import Result, objective_of_result


class Job(NamedTuple):
    """One run. Its `name` is its folder within the sweep's."""

    name: str
    cell: Cell
    config: Config
    note: str = ""

    @property
    def steps(self) -> int:
        return self.config.steps or self.cell.steps


class Answer(NamedTuple):
    """A run's result, or the record of its divergence; or else why there is neither."""

    result: Result | None
    error: str = ""


Answers = Mapping[str, Answer]


def ready(plan: Plan, answers: Answers) -> list[Job]:
    """The runs that have no answer, and wait for no other run."""
    return [job for job in called_for(plan, answers) if job.name not in answers]


def called_for(plan: Plan, answers: Answers) -> Iterator[Job]:
    """Every run that these answers lead to, whether or not it has one itself."""
    for cells in plan.by_task():
        for cell, count in zip(cells, _seed_counts(plan, cells, answers), strict=True):
            tuning = tuning_of(cell, answers)
            for number, trial in enumerate(tuning.trials if tuning else ()):
                note = "final: " * trial.final + spelled(trial.settings)
                yield Job(trial_name(cell, number), cell, cell.trial_config(trial), note)
            if tuning is None or tuning.chosen:
                tuned = tuning.chosen.settings if tuning and tuning.chosen else {}
                for seed in plan.seeds[:count]:
                    yield Job(_seed_name(cell, seed), cell, cell.seed_config(seed, tuned))


def tuning_of(cell: Cell, answers: Answers) -> Tuning | None:
    if (search := cell.search) is None:
        return None

    def scored(number: int, trial: Trial) -> Trial:
        if (result := _result(answers, trial_name(cell, number))) is None:
            return trial
        score, loss = result.get(f"val_{search.metric}"), result.get("val_loss")
        return dataclasses.replace(trial, done=True, score=score, loss=loss)

    return search.replay(scored)


def expected(plan: Plan, answers: Answers) -> Iterator[tuple[str, Cell, int]]:
    """The name, cell and steps of each run that is still to come, but for a race's later looks."""
    for cells in plan.by_task():
        for cell, count in zip(cells, _seed_counts(plan, cells, answers), strict=True):
            if _has_dropped_out(cell, answers):
                continue
            runs = {_seed_name(cell, seed): cell.steps for seed in plan.seeds[:count]}
            if search := cell.search:
                lengths = [search.steps or cell.steps] * search.count + [cell.steps] * search.finals
                runs |= {trial_name(cell, number): steps for number, steps in enumerate(lengths)}
            yield from ((name, cell, steps) for name, steps in runs.items() if name not in answers)


def trial_name(cell: Cell, number: int) -> str:
    return f"{cell.name}/trial{number}"


def _seed_name(cell: Cell, seed: int) -> str:
    return f"{cell.name}/seed{seed}"


def _result(answers: Answers, name: str) -> Result | None:
    return answers[name].result if name in answers else None


def _has_dropped_out(cell: Cell, answers: Answers) -> bool:
    """Whether a failure, or the divergence of all its trials, keeps the cell from its seeds."""
    if (tuning := tuning_of(cell, answers)) is None:
        return False
    open_trials = [n for n, trial in enumerate(tuning.trials) if not trial.done]
    failed = any(trial_name(cell, number) in answers for number in open_trials)
    return failed or (tuning.finished and tuning.chosen is None)


def _seed_counts(plan: Plan, cells: list[Cell], answers: Answers) -> list[int]:
    """How many seeds each of a task's cells gets, as far as the race has been decided."""
    counts = [plan.looks[0] if plan.looks else len(plan.seeds)] * len(cells)
    for passed, look in enumerate(plan.looks[1:], start=1):
        rows = {}
        for index, cell in enumerate(cells):
            names = [_seed_name(cell, seed) for seed in plan.seeds[: counts[index]]]
            if _has_dropped_out(cell, answers):
                continue
            if any(name not in answers for name in names):
                return counts
            if len(runs := [r for name in names if (r := _result(answers, name))]) == len(names):
                rows[index] = runs
        if not rows:
            break
        sign = objective_of_result(next(iter(rows.values()))[0]).sign
        scores = [Scores.of_runs(runs) for runs in rows.values()]
        for index, is_behind in zip(rows, behind(scores, sign, plan.looks, passed), strict=True):
            counts[index] = counts[index] if is_behind else look
    return counts
