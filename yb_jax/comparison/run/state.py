"""Keeps a sweep's ledger and its folder in step, and says what comes in."""

import collections
import dataclasses
import statistics
from pathlib import Path
from typing import Any

from yb_jax.comparison.plan import stored
from yb_jax.comparison.plan.cells import Plan, safe_name
from yb_jax.comparison.plan.jobs import Diverged, Done, Ended, Failed, Job
from yb_jax.comparison.plan.ledger import Ledger, trial_name
from yb_jax.comparison.record.entries import RECORDED, Entry, write_lines
from yb_jax.console import muted, say
from yb_jax.errors import UsageError
from yb_jax.training.engine import hosts
from yb_jax.training.settings.config import format_settings
from yb_jax.training.store.results import metric_of
from yb_jax.training.store.resuming import stored_result

_KINDS = {kind.__name__: kind for kind in (Done, Diverged, Failed)}


class SweepState:
    """Resuming is no more than filling the ledger from the folder. All hosts keep the same one."""

    def __init__(self, plan: Plan, workdir: Path) -> None:
        self.ledger, self.workdir = Ledger(plan), workdir
        self._looked_for: set[str] = set()
        self._paces: dict[str, list[float]] = {}  # Seconds a step, by cell.

    def read(self) -> None:
        """Enters what the folder holds of the runs that are ready, until none of them is there."""
        while unseen := [job for job in self.ledger.ready if job.name not in self._looked_for]:
            self._looked_for |= {job.name for job in unseen}
            found = hosts.from_primary(lambda: [_as_json(self._stored(job)) for job in unseen])
            for job, sent in zip(unseen, found, strict=True):
                if sent:
                    self.ledger.enter(job, _KINDS[sent[0]](*sent[1:]))

    def enter(self, job: Job, outcome: Ended, seconds: float = 0) -> None:
        """Takes the outcome of a run that has just ended."""
        self.ledger.enter(job, outcome)
        if seconds and isinstance(outcome, Done):
            self._paces.setdefault(job.cell.name, []).append(seconds / job.steps)
        self.read()
        say(f"{self.tally()} {job.title}: {_in_words(outcome)}")
        hosts.on_primary(self.write_progress)
        if job.config.trial and (chosen := (tuning := self.ledger.tunings[job.cell.name]).chosen):
            edge = ", at the edge of the grid" if tuning.edges() else ""
            say(f"{job.cell.name}: chose {format_settings(chosen.settings)}{edge}")

    def tally(self) -> str:
        ended = len(self.ledger.outcomes)
        return f"[{ended}/{ended + len(self.ledger.expected)}]"

    def seconds_left(self, progress: dict[str, tuple[int, float]]) -> float | None:
        """For one worker, given the steps done and the pace of each run that is under way."""
        expected = self.ledger.expected
        paces = {cell.name: progress[name][1] for name, cell, _ in expected if name in progress}
        paces |= {name: statistics.fmean(values) for name, values in self._paces.items()}
        if not paces:
            return None
        usual = statistics.fmean(paces.values())
        return sum(
            (steps - progress.get(name, (0, 0))[0]) * paces.get(cell.name, usual)
            for name, cell, steps in expected
        )

    def write_plan(self, rivals: dict[str, list[Entry]]) -> None:
        """With each task's stored rivals, so that a later report needs nothing but this folder."""
        for task, entries in rivals.items():
            write_lines(self.workdir / safe_name(task) / RECORDED, entries)
        for cell in self.ledger.plan.cells:
            folder = self.workdir / cell.name
            stored.write_cell(folder, cell)
            looks = self.ledger.plan.race(cell.config.task).looks
            stored.write_rules(folder.parent, stored.Rules(looks, cell.solved_at))
            stored.write_version(folder.parent, cell.config)

    def write_progress(self) -> None:
        """The trials so far, and the cells with runs to come, as even a killed sweep must show."""
        left = collections.Counter(cell.name for _, cell, _ in self.ledger.expected)
        for cell in self.ledger.plan.cells:
            folder = self.workdir / cell.name
            if cell.name in self.ledger.tunings:
                stored.write_tuning(folder, self.ledger.tunings[cell.name])
            runs = {folder.name: f"{left[cell.name]} run(s)"} if left[cell.name] else {}
            stored.write_causes(folder.parent / stored.UNFINISHED, [folder.name], runs)

    def _stored(self, job: Job) -> Ended | None:
        try:
            if job.config.trial and (recorded := self._recorded_trial(job)):
                return recorded
            with muted():
                result = stored_result(job.config, self.workdir / job.name, job.cell.fingerprint)
        except UsageError as error:
            return Failed(str(error))
        return (
            None if result is None else Diverged(result) if "diverged" in result else Done(result)
        )

    def _recorded_trial(self, job: Job) -> Ended | None:
        """`tuning.json` keeps a trial's score, so its folder may be deleted."""
        tuning = stored.read_tuning(self.workdir / job.cell.name)
        for number, trial in enumerate(tuning.trials if tuning else ()):
            if tuning and trial.done and trial_name(job.cell, number) == job.name:
                scores = {f"val_{tuning.metric}": trial.score, "val_loss": trial.loss}
                return Diverged(scores) if trial.score is None else Done(scores)
        return None


def _as_json(outcome: Ended | None) -> list[Any] | None:
    return [type(outcome).__name__, *dataclasses.astuple(outcome)] if outcome else None


def _in_words(outcome: Ended) -> str:
    match outcome:
        case Failed(cause):
            return f"failed. {cause}"
        case Diverged():
            return "diverged"
        case Done(result):
            metric = metric_of(result)
            title, split = ("validation", "val") if result["config"]["trial"] else ("test", "test")
            return f"{title} {metric.replace('_', ' ')} {result[f'{split}_{metric}']:#.4g}"
