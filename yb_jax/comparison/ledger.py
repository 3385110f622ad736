"""A sweep's answers: those in its folder, and those that come in."""

import statistics
from pathlib import Path

from yb_jax.comparison import records, schedule
from yb_jax.comparison.plan import Cell, Plan
from yb_jax.comparison.schedule import Answer, Job
from yb_jax.console import muted, say
from yb_jax.errors import UsageError
from yb_jax.training.engine import hosts
from yb_jax.training.settings.config import spelled
from yb_jax.training.store import workdir as run_folder
from yb_jax.training.store.results import Result, objective_of_result, read_result
from yb_jax.training.store.resuming import resumed


class Ledger:
    """Resuming is no more than filling this from the folder. Every host keeps the same one."""

    def __init__(self, plan: Plan, workdir: Path) -> None:
        self.plan, self.workdir = plan, workdir
        self.answers: dict[str, Answer] = {}
        self.ready: list[Job] = []
        self.expected: list[tuple[str, Cell, int]] = []
        self._looked_for: set[str] = set()
        self._paces: dict[str, list[float]] = {}  # Seconds a step, by cell.
        hosts.on_primary(self._write_plan)
        self._catch_up()

    def enter(self, job: Job, answer: Answer, seconds: float = 0) -> None:
        """Takes the answer of a run that has just ended, and says it."""
        self.answers[job.name] = answer
        if seconds and answer.result and "diverged" not in answer.result:
            self._paces.setdefault(job.cell.name, []).append(seconds / job.steps)
        self._catch_up()
        say(f"{self.tally()} {f'{job.name} {job.note}'.strip()}: {_outcome(answer)}")
        tuning = schedule.tuning_of(job.cell, self.answers)
        if job.config.trial and tuning and tuning.chosen:
            edge = ", at the edge of the grid" if tuning.edges() else ""
            say(f"{job.cell.name}: chose {spelled(tuning.chosen.settings)}{edge}")

    def tally(self) -> str:
        return f"[{len(self.answers)}/{len(self.answers) + len(self.expected)}]"

    def seconds_left(self, progress: dict[str, tuple[int, float]]) -> float | None:
        """For one worker, given the steps done and the pace of each run that is under way."""
        paces = {c.name: progress[n][1] for n, c, _ in self.expected if n in progress}
        paces |= {name: statistics.fmean(values) for name, values in self._paces.items()}
        if not paces:
            return None
        usual = statistics.fmean(paces.values())
        return sum(
            (steps - progress.get(name, (0, 0))[0]) * paces.get(cell.name, usual)
            for name, cell, steps in self.expected
        )

    def results(self) -> list[Result]:
        """Of the seeds that ran to their end, in the plan's order."""
        jobs = (j for j in schedule.called_for(self.plan, self.answers) if not j.config.trial)
        found = (self.answers[job.name].result for job in jobs)
        return [result for result in found if result and "diverged" not in result]

    def failures(self) -> dict[str, str]:
        """A trial may diverge without failing, unless all of a mixer's do."""
        found = {}
        for job in schedule.called_for(self.plan, self.answers):
            result, error = self.answers[job.name]
            if result is None or ("diverged" in result and not job.config.trial):
                found[job.name] = result["diverged"] if result else error
        for cell in self.plan.cells:
            tuning = schedule.tuning_of(cell, self.answers)
            if tuning and tuning.finished and tuning.chosen is None:
                found[cell.name] = "Every trial of its last round diverged. Give lower --rates."
        return found

    def _write_plan(self) -> None:
        for cell in self.plan.cells:
            folder = self.workdir / cell.name
            records.write_cell(folder, cell)
            records.write_rules(folder.parent, records.Rules(self.plan.looks, cell.solved_at))

    def _catch_up(self) -> None:
        """Reads what the folder holds of the runs that are ready, until none of them is there."""
        while True:
            self.ready = schedule.ready(self.plan, self.answers)
            unseen = [job for job in self.ready if job.name not in self._looked_for]
            self._looked_for |= {job.name for job in unseen}
            found = hosts.from_primary(lambda jobs=unseen: [*map(self._stored, jobs)])  # type: ignore[misc]
            if not any(found):
                break
            self.answers |= {j.name: Answer(*a) for j, a in zip(unseen, found, strict=True) if a}
        hosts.on_primary(self._write_tunings)
        self.expected = list(schedule.expected(self.plan, self.answers))

    def _stored(self, job: Job) -> Answer | None:
        folder = self.workdir / job.name
        try:
            if job.config.trial and (recorded := self._recorded_trial(job.cell, job.name)):
                return recorded
            with muted():
                resumed(job.config, folder, job.cell.fingerprint)
            if run_folder.is_finished(folder):
                return Answer(read_result(folder / run_folder.RESULT))
            if (folder / run_folder.DIVERGED).exists():
                return Answer(read_result(folder / run_folder.DIVERGED))
        except UsageError as error:
            return Answer(None, str(error))
        return None

    def _recorded_trial(self, cell: Cell, name: str) -> Answer | None:
        """`tuning.json` keeps a trial's score, so its folder may be deleted."""
        tuning = records.read_tuning(self.workdir / cell.name)
        for number, trial in enumerate(tuning.trials if tuning else ()):
            if tuning and trial.done and schedule.trial_name(cell, number) == name:
                return Answer({f"val_{tuning.metric}": trial.score, "val_loss": trial.loss})
        return None

    def _write_tunings(self) -> None:
        for cell in self.plan.cells:
            if tuning := schedule.tuning_of(cell, self.answers):
                records.write_tuning(self.workdir / cell.name, tuning)


def _outcome(answer: Answer) -> str:
    if (result := answer.result) is None:
        return f"failed. {answer.error}"
    if "diverged" in result:
        return "diverged"
    metric = objective_of_result(result).metric
    title, split = ("validation", "val") if result["config"]["trial"] else ("test", "test")
    return f"{title} {metric.replace('_', ' ')} {result[f'{split}_{metric}']:.4f}"
