"""What a sweep will run, as values."""

import dataclasses
import functools
import re
from typing import Any, NamedTuple

from yb_jax.comparison.plan.statistics import Scores
from yb_jax.comparison.plan.tuning import Search, Trial
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.mixers import short_name


@dataclasses.dataclass(frozen=True)
class Cell:
    """One mixer on one task: its trials, if it has a `search`, and then a run for each seed.

    Attributes:
        fingerprint: of the data.
        steps: the length of a run.
        solved_at: on a task that is learned abruptly, the accuracy that counts as solving it.
        folder: its name within the task's, if not the mixer's own; see `StoredPlans.read`.
    """

    config: Config
    search: Search | None = None
    fingerprint: str = ""
    steps: int = 0
    solved_at: float = 0.0
    folder: str = ""

    @functools.cached_property
    def name(self) -> str:
        task, _, mixer = cell_name(self.config).partition("/")
        return f"{task}/{self.folder or mixer}"

    def trial_config(self, trial: Trial) -> Config:
        assert self.search is not None
        short = {"steps": self.search.steps} if self.search.steps and not trial.final else {}
        seed = self.search.seed_of(trial)
        return self.config.with_settings(
            {**trial.settings, **short, "seed": seed, "trial": True}, "tuning"
        )

    def seed_config(self, seed: int, tuned: dict[str, Any]) -> Config:
        config = self.config.with_settings(tuned, "tuning").with_settings({"seed": seed})
        return dataclasses.replace(config, tuned_for=tuned) if tuned else config


class Race(NamedTuple):
    """One task's seeds.

    Attributes:
        looks: the numbers of seeds at which rows drop out. Without any, each row gets all seeds.
        rivals: rows that take part with the scores that they already have.
    """

    seeds: tuple[int, ...]
    looks: tuple[int, ...] = ()
    rivals: tuple[Scores, ...] = ()


@dataclasses.dataclass(frozen=True)
class Plan:
    """Cells, with the `seeds` and `looks` of each task that has no race of its own."""

    cells: tuple[Cell, ...]
    seeds: tuple[int, ...]
    looks: tuple[int, ...] = ()
    races: dict[str, Race] = dataclasses.field(default_factory=dict)

    def race(self, task: str) -> Race:
        return self.races.get(task, Race(self.seeds, self.looks))

    @property
    def is_raced(self) -> bool:
        return any(len(self.race(cell.config.task).looks) > 1 for cell in self.cells)


def cell_name(config: Config) -> str:
    """`TASK/MIXER`, which is also the cell's folder within the sweep's."""
    mixer = "+".join(map(safe_name, short_name(config.mixer).split("+")))
    return f"{safe_name(config.task)}/{mixer}"


def safe_name(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name)
