"""`--against`: the rows that a new mixer is to stand beside, and the set-up that they had."""

import collections
from pathlib import Path
from typing import Any

from yb_jax.comparison.plan.cells import Race
from yb_jax.comparison.plan.planning import Reference
from yb_jax.comparison.plan.statistics import Scores
from yb_jax.comparison.record import entries as files
from yb_jax.comparison.record.entries import Entry
from yb_jax.data.config import Role
from yb_jax.errors import UsageError
from yb_jax.training.settings.config import OPTION, SIZES, Config, with_role
from yb_jax.training.settings.recipes import Recipe
from yb_jax.training.settings.reconciling import Stored, reconcile

RECORD = "record"
_MATCHING = ("parameters", "mlp_extra")
_OF_A_ROW = (*with_role(Role.NAME), "learning_rate", "period", "residual", *_MATCHING)
_BINDING = [name for name in (*SIZES, "split_apart", "longest") if name not in _MATCHING]


def rivals_of(against: str, config: Config) -> list[Entry]:
    """The best tuned table of this task that the user's own settings do not contradict."""
    tables: dict[str, list[Entry]] = collections.defaultdict(list)
    for entry in _entries(against, config):
        sizes = [entry.settings.get(name) for name in _BINDING]
        tables[repr([sizes, entry.runs[0]["data"]])].append(entry)

    def worth(table: list[Entry]) -> tuple[bool, bool, int]:
        is_thorough = any(entry.tuning.has_finals for entry in table if entry.tuning)
        return not _contradictions(config, table), is_thorough, len(table)

    best = max(tables.values(), key=worth)
    if found := _contradictions(config, best):
        raise UsageError(
            f"This is not the set-up of {config.task} in {_name(against)} ({found})."
            " Drop those flags, or drop --against and train the rivals too."
        )
    return best


def reference_of(against: str, rivals: list[Entry], recipe: Recipe) -> Reference:
    first, *others = (entry.settings for entry in rivals)
    tunings = [entry.tuning for entry in rivals if entry.tuning]
    tuned = {name for tuning in tunings for trial in tuning.trials for name in trial.settings}
    shared: dict[str, Any] = {
        name: value
        for name, value in first.items()
        if name not in (*_OF_A_ROW, *tuned)
        and not name.startswith(OPTION)
        and all(other[name] == value for other in others)
    }
    size = max(entry.settings["parameters"] for entry in rivals)
    if not size and recipe.match == "parameters" and any(e.settings["mlp_extra"] for e in rivals):
        size = max(entry.runs[0]["params"] for entry in rivals)
    most = max(tunings, key=lambda tuning: len(tuning.trials), default=None)
    fingerprint = rivals[0].runs[0]["data"]["fingerprint"]
    return Reference(
        _name(against), shared | {"parameters": size}, fingerprint, most, frozenset(tuned)
    )


def race_of(rivals: list[Entry]) -> Race:
    """Their looks if they were raced, and otherwise their seeds."""
    looks = next((entry.rules.looks for entry in rivals if entry.rules and entry.rules.looks), ())
    seeds = sorted({run["config"]["seed"] for entry in rivals for run in entry.runs})
    scores = tuple(Scores.of_runs(entry.runs) for entry in rivals)
    return Race(tuple(range(looks[-1]) if looks else seeds), looks, scores)


def _entries(against: str, config: Config) -> list[Entry]:
    if against == RECORD:
        path = files.shipped_file(config.preset, config.task)
        found = files.read_lines(path) if path.is_file() else []
        present = [known.stem for known in sorted(path.parent.glob("*.jsonl"))]
    elif (folder := Path(against).expanduser()).is_dir():
        every = [entry for entry in files.trained_in(folder) if not entry.is_outdated]
        every = [entry for entry in every if entry.settings["preset"] == config.preset]
        found = [entry for entry in every if entry.settings["task"] == config.task]
        present = sorted({entry.settings["task"] for entry in every})
    else:
        raise UsageError(f"--against takes {RECORD} or a sweep's folder, and {against} is neither.")
    if not found:
        raise UsageError(
            f"There is no row of {config.task} at the preset {config.preset} in {_name(against)}."
            f" At that preset it has: {', '.join(present) or 'nothing'}."
        )
    return found


def _contradictions(config: Config, table: list[Entry]) -> str:
    stored = Stored(Config(**table[0].runs[0]["config"]), (), "")
    return reconcile(config, stored).refusal([*_BINDING, *_MATCHING])


def _name(against: str) -> str:
    return "the record" if against == RECORD else against
