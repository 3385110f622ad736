"""Tasks x mixers x seeds in one folder, with or without tuning."""

import dataclasses
import hashlib
import os
import re
import statistics
import time
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from yb_jax.comparison.plan import Cell, plan_cells, plan_trials, safe_name
from yb_jax.comparison.report.documents import record_skips, write_report
from yb_jax.comparison.report.tables import spelled
from yb_jax.comparison.tuning import Tuning
from yb_jax.console import clock, muted, say, without_repeats
from yb_jax.errors import DivergedError, MissingDataError, RunError, UsageError
from yb_jax.training.engine import hosts
from yb_jax.training.launch import train
from yb_jax.training.settings.config import FIELDS, Config, unknown_name
from yb_jax.training.settings.recipes import task_names
from yb_jax.training.store.results import Result, objective_of_result
from yb_jax.training.store.workdir import is_finished


@dataclasses.dataclass
class Sweep:
    """What a sweep did. `failures` maps runs to their errors, and `skipped` tasks to theirs."""

    workdir: Path
    results: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    failures: dict[str, str] = dataclasses.field(default_factory=dict)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)
    report: str = ""


def sweep(
    tasks: Sequence[str] = (),
    mixers: Sequence[str] | None = None,
    seeds: Sequence[int] = (0,),
    preset: str = "quick",
    workdir: str | os.PathLike[str] = "",
    *,
    tune: bool = False,
    rates: Sequence[float] | None = None,
    trial_steps: int = 0,
    **overrides: Any,
) -> Sweep:
    """Runs every combination, skipping finished runs and carrying on past failed ones.

    Args:
        tasks: names or recipe files. `["all"]` is every task whose data is at hand. The default
            is `induction`, or the user's file if `data=` is given.
        mixers: by default those that the task's recipe lists, or else the paper's five and `none`.
        seeds: one run each.
        preset, **overrides: as in `make_config`. An option goes to every mixer that has it, or to
            one if named as in `"lru.num_states"`.
        workdir: by default a folder under `runs/` named after the preset and the overrides.
        tune: first give every mixer equally many trials on validation data, and then run the
            seeds with each mixer's best.
        rates: the learning rates to try. By default five, from a tenth of the recipe's rate to
            ten times it.
        trial_steps: the length of a trial, by default that of a run.
    """
    everything = list(tasks) == ["all"]
    default = "" if overrides.get("data") else "induction"
    names = task_names() if everything else list(dict.fromkeys(map(str, tasks))) or [default]
    seeds = list(dict.fromkeys(seeds))
    if not seeds:
        raise UsageError("A sweep needs a seed.")
    if not tune and (rates is not None or trial_steps):
        raise UsageError("--rates and --trial_steps describe trials. Add --tune.")
    if overrides.get("trial"):
        raise UsageError("A sweep reports test scores. For trials, use --tune.")
    tuned = {"tuned": tune, "rates": rates and list(rates), "trial_steps": trial_steps}
    outcome = Sweep(Path(workdir or default_workdir(preset, overrides, tuned)).expanduser())
    if tune:
        overrides = {**overrides, "split_apart": True}

    def plan() -> list[Cell]:
        cells = plan_cells(names, mixers, preset, outcome.workdir, overrides, lenient=everything)
        for seed in seeds:
            cells[0].seed_config(seed)  # Refuses a bad seed.
        if tune:
            plan_trials(cells, rates, trial_steps)
        return cells

    def report() -> None:
        if outcome.results or outcome.skipped:
            record_skips(outcome.workdir, {cell.config.task for cell in cells}, outcome.skipped)
            outcome.report = write_report(outcome.workdir, outcome.failures)

    with muted(not hosts.is_primary()), without_repeats():
        cells = hosts.together(plan)
        _Runner(cells, seeds, outcome).run(skip_missing=everything)
    hosts.on_primary(report)
    return outcome


def default_workdir(preset: str, overrides: dict[str, Any], tuned: dict[str, Any]) -> Path:
    """Different settings get different folders, so that a short trial never blocks a full run."""
    for name in overrides.keys() - FIELDS.keys():
        raise unknown_name("setting", name, list(FIELDS))
    changes = {k: v for k, v in overrides.items() if v != {} and not FIELDS[k].metadata.get("free")}
    changes |= {name: value for name, value in tuned.items() if value and name != "tuned"}
    suffix = "".join(f"-{name}={value}" for name, value in sorted(changes.items()))
    if not re.fullmatch(r"[\w.=-]{0,60}", suffix):
        suffix = "-" + hashlib.sha256(suffix.encode()).hexdigest()[:8]
    return Path("runs", safe_name(preset) + "-tuned" * tuned["tuned"] + suffix)


class _Runner:
    """Works through the cells, and keeps count of what is left."""

    def __init__(self, cells: list[Cell], seeds: list[int], outcome: Sweep) -> None:
        self._cells, self._seeds, self._outcome = cells, seeds, outcome
        self._names = [name for cell in cells for name in self._names_of(cell)]
        self._left = {name for name in self._names if not is_finished(outcome.workdir / name)}
        self._seconds: dict[str, list[float]] = {}  # By the name of a run without its number.

    def run(self, skip_missing: bool) -> None:
        self._announce()
        without_data = set()
        for cell in self._cells:
            task = cell.config.task
            try:
                if task not in without_data:
                    self._run_cell(cell)
            except MissingDataError as error:
                without_data.add(task)
                (self._outcome.skipped if skip_missing else self._outcome.failures)[task] = str(
                    error
                )
                if skip_missing:
                    say(f"  skipped: {error}")
            self._left -= set(self._names_of(cell))

    def _names_of(self, cell: Cell) -> list[str]:
        trials = range(len(cell.tuning.trials) if cell.tuning else 0)
        return [f"{cell.name}/trial{n}" for n in trials] + [
            f"{cell.name}/seed{s}" for s in self._seeds
        ]

    def _announce(self) -> None:
        for cell in self._cells:
            if cell.tuning:
                trials = [trial.settings for trial in cell.tuning.trials]
                axes = {n: ", ".join(dict.fromkeys(str(t[n]) for t in trials)) for n in trials[0]}
                grid = "; ".join(f"{name} in {values}" for name, values in axes.items())
                steps = cell.trial_config(cell.tuning.trials[0]).steps
                length = f"{steps:,} steps" if steps else f"{cell.config.epochs:g} epochs"
                say(f"Plan for {cell.name}: {len(trials)} trials of {length} ({grid}).")
        count, left = len(self._names), len(self._left)
        say(f"Plan: {count} runs, {left} still to do, in {self._outcome.workdir}")

    def _run_cell(self, cell: Cell) -> None:
        if cell.tuning and not self._tune(cell, cell.tuning):
            return
        for seed in self._seeds:
            name = f"{cell.name}/seed{seed}"
            if result := self._attempt(name, cell.seed_config(seed), "test"):
                self._outcome.results.append(result)

    def _tune(self, cell: Cell, tuning: Tuning) -> bool:
        """Runs the trials that are left. Returns whether one could be chosen."""
        hosts.on_primary(lambda: tuning.write(cell.folder))
        for number, trial in enumerate(tuning.trials):
            name = f"{cell.name}/trial{number}"
            if trial.done:
                self._left.discard(name)
                continue
            try:
                result = self._attempt(
                    name, cell.trial_config(trial), "val", spelled(trial.settings)
                )
            except DivergedError:
                say("  diverged")
            else:
                if result is None:
                    return False
                trial.score, trial.loss = result[f"val_{tuning.metric}"], result["val_loss"]
            trial.done = True
            hosts.on_primary(lambda: tuning.write(cell.folder))
        if tuning.chosen is None:
            self._outcome.failures[cell.name] = "Every trial diverged. Give lower --rates."
            return False
        edge = ", at the edge of the grid" if tuning.edges() else ""
        say(f"{cell.name}: chose {spelled(tuning.chosen.settings)}{edge}")
        return True

    def _attempt(self, name: str, config: Config, split: str, note: str = "") -> Result | None:
        """The result of one run, or None if it failed. A trial may diverge without failing."""
        status = self._time_left() if name in self._left else " (finished before)"
        say(
            f"[{self._names.index(name) + 1}/{len(self._names)}] {f'{name} {note}'.strip()}{status}"
        )
        began, is_new = time.monotonic(), name in self._left
        self._left.discard(name)
        try:
            result = train(config, self._outcome.workdir / name)
        except Exception as error:  # One broken mixer must not cost the rest of the night.
            lost_trial = config.trial and isinstance(error, DivergedError)
            if lost_trial or isinstance(error, MissingDataError) or hosts.is_lost_contact(error):
                raise
            expected = isinstance(error, UsageError | RunError | OSError)
            cause = str(error) if expected else f"{type(error).__name__}: {error}"
            self._outcome.failures[name] = cause
            say(f"  failed: {error}" if expected else traceback.format_exc())
            return None
        metric = objective_of_result(result).metric
        title = f"{'validation' if split == 'val' else split} {metric.replace('_', ' ')}"
        say(f"  {title} {result[f'{split}_{metric}']:.4f}")
        if is_new:
            self._seconds.setdefault(_kind(name), []).append(time.monotonic() - began)
            jax.clear_caches()
        return result

    def _time_left(self) -> str:
        """Each run left is taken to last as long as its like have, or else as the average run."""
        if not (known := [value for values in self._seconds.values() for value in values]):
            return ""
        total = sum(statistics.fmean(self._seconds.get(_kind(name), known)) for name in self._left)
        return f", about {clock(total)} left"


def _kind(name: str) -> str:
    return name.rstrip("0123456789")
