"""Results grouped into rows and tables that can fairly be compared, with controls and verdicts."""

import collections
import dataclasses
import functools
import json
import math
from pathlib import Path
from statistics import fmean, median, stdev
from typing import Any

from yb_jax.comparison.report import statistics
from yb_jax.comparison.report.statistics import Estimate
from yb_jax.comparison.tuning import Tuning
from yb_jax.console import muted
from yb_jax.data import load_dataset
from yb_jax.data.registry import is_at_hand
from yb_jax.errors import UsageError
from yb_jax.files import files_named
from yb_jax.layers import MIXERS
from yb_jax.training.objectives import Objective
from yb_jax.training.settings.config import OPTION, Config, flat_settings
from yb_jax.training.settings.mixers import short_name
from yb_jax.training.settings.recipes import load_recipe, task_names
from yb_jax.training.store.results import Result, objective_of_result, read_result
from yb_jax.training.store.workdir import RESULT, read_info

CONTROL = "none"


@dataclasses.dataclass
class Row:
    """Runs that differ in nothing but their seed. `folder` is the first one's."""

    runs: list[Result]
    folder: Path

    @property
    def mixer(self) -> str:
        return short_name(self.runs[0]["config"]["mixer"])

    @property
    def objective(self) -> Objective:
        return objective_of_result(self.runs[0])

    @property
    def settings(self) -> dict[str, Any]:
        return _settings(self.runs[0])

    @functools.cached_property
    def tuning(self) -> Tuning | None:
        """The trials that chose these runs' settings, if any did."""
        tuning = Tuning.read(self.folder.parent)
        if tuning is None or tuning.chosen is None:
            return None
        return (
            tuning
            if all(self.settings.get(k) == v for k, v in tuning.chosen.settings.items())
            else None
        )

    @property
    def tuned(self) -> dict[str, Any]:
        return self.tuning.chosen.settings if self.tuning and self.tuning.chosen else {}

    @property
    def estimate(self) -> Estimate:
        scores, examples = self.values("test"), self.runs[0]["data"]["test"]
        errors = [  # Format 1 holds classifiers alone, whose error is binomial.
            run["test_standard_error"]
            if "test_standard_error" in run
            else math.sqrt(score * (1 - score) / examples)
            for run, score in zip(self.runs, scores, strict=True)
        ]
        return Estimate.of(scores, errors, examples)

    @property
    def interval(self) -> tuple[float, float] | None:
        if (found := statistics.interval(self.estimate)) is None:
            return None
        return max(found[0], 0.0), min(found[1], 1.0 if self.objective.sign > 0 else math.inf)

    def values(self, split: str) -> list[float]:
        """Each seed's metric on `val` or `test`."""
        return [run[f"{split}_{self.objective.metric}"] for run in self.runs]

    def summary(self) -> dict[str, Any]:
        first, scores = self.runs[0], [run["test_accuracy"] for run in self.runs]
        config, (low, high) = first["config"], self.interval or (None, None)
        known = config["task"] in task_names() and config["source"] != "file"
        paper = load_recipe(config["task"]).paper_accuracy if known else {}
        return {
            "task": config["task"],
            "data": first["data"]["origin"],
            "preset": config["preset"],
            "mixer": self.mixer,
            "seeds": len(scores),
            "test_accuracy": fmean(scores),
            "test_accuracy_sd": stdev(scores) if len(scores) > 1 else None,
            "val_accuracy": fmean(run["val_accuracy"] for run in self.runs),
            "params": first["params"],
            "steps": first["steps"],
            "examples_per_second": median(run["examples_per_second"] for run in self.runs),
            "paper_accuracy": paper.get(config["mixer"]),
            "metric": self.objective.metric,
            "test_metric": self.estimate.mean,
            "interval_low": low,
            "interval_high": high,
            "tuned": spelled(self.tuned),
        }

    def score_text(self) -> str:
        """The mean test score, and the sample deviation if there are several seeds."""
        scores = self.values("test")
        return f"{fmean(scores):.3f}" + (f" ± {stdev(scores):.3f}" if len(scores) > 1 else "")

    def heading(self) -> tuple[str, str]:
        """A title and a description, shared by the rows that can fairly be compared."""
        first = self.runs[0]
        config, data, devices = first["config"], first["data"], first["devices"]
        return config["task"], (
            f"Preset {config['preset']}: {first['steps']:,} steps of {config['batch_size']}, width"
            f" {config['width']}, depth {config['depth']}, on {devices['count']} x"
            f" {devices['kind']}. Data: {data['origin']} (fingerprint {data['fingerprint']}),"
            f" length {data['length']:,}, {data['test']:,} test examples,"
            f" {data['truncated']:,} sequences truncated."
        )


@dataclasses.dataclass
class Table:
    """Rows with the same data, budget and model size."""

    title: str
    description: str
    rows: list[Row]

    @property
    def objective(self) -> Objective:
        return self.rows[0].objective

    @functools.cached_property
    def verdicts(self) -> list[str]:
        return statistics.verdicts([row.estimate for row in self.rows], self.objective.sign)

    @functools.cached_property
    def constant_guess(self) -> float | None:
        """The control's score. Format 1 lacks it, so there it comes from the data, if at hand."""
        for run in (run for row in self.rows for run in row.runs if "test_constant_guess" in run):
            return run["test_constant_guess"]
        try:
            info = read_info(self.rows[0].folder)
            with muted():
                dataset = load_dataset(info.config) if is_at_hand(info.config) else None
        except (UsageError, OSError):
            return None
        same = dataset is not None and dataset.fingerprint == info.fingerprint
        return self.objective.constant_guess(dataset) if dataset and same else None

    def ranks_nothing(self) -> bool:
        """Whether there are controls, and no mixer can be told to be ahead of them all."""
        controls = [row.estimate for row in self.rows if row.mixer == CONTROL]
        mixers = [row.estimate for row in self.rows if row.mixer != CONTROL]
        if self.constant_guess is not None:
            controls.append(Estimate(self.constant_guess, 1, 0.0, 0.0))
        sign = self.objective.sign
        return bool(controls and mixers) and not any(
            all(statistics.is_ahead(mixer, control, sign, len(mixers)) for control in controls)
            for mixer in mixers
        )

    def differences(self, row: Row) -> dict[str, Any]:
        """The row's settings that other rows do not share, apart from those that tuning chose."""
        found = {}
        for name, value in row.settings.items():
            if name != "mixer" and name not in row.tuned:
                # `causal` goes to every mixer that has it, and is news only where they disagree.
                absent = value if name.endswith(".causal") else None
                if any(other.settings.get(name, absent) != value for other in self.rows):
                    found[name] = value
        return found

    def label(self, row: Row) -> str:
        """The row's mixer, with the settings that tell it from another row of the same mixer."""
        twins = [other.settings for other in self.rows if other.mixer == row.mixer]
        own = {k: v for k, v in row.settings.items() if any(t.get(k) != v for t in twins)}
        return f"{row.mixer} {spelled(own)}".strip()


def collect_tables(folder: Path) -> list[Table]:
    """Every result under `folder`, but for those of trials."""
    groups: dict[str, Row] = {}
    for path in files_named(RESULT, folder):
        result = read_result(path)
        if not result["config"].get("trial"):
            key = json.dumps([_settings(result), result["data"]], sort_keys=True)
            row = groups.setdefault(key, Row([], path.parent))
            if all(run["config"]["seed"] != result["config"]["seed"] for run in row.runs):
                row.runs.append(result)  # A copy of a run is not another seed.

    def order(row: Row) -> tuple[str, bool, int]:
        return row.heading()[0], row.mixer == CONTROL, [*MIXERS, row.mixer].index(row.mixer)

    sections: dict[tuple[str, str], list[Row]] = collections.defaultdict(list)
    for row in sorted(groups.values(), key=order):
        sections[row.heading()].append(row)
    return [Table(*heading, rows) for heading, rows in sections.items()]


def spelled(settings: dict[str, Any]) -> str:
    return " ".join(f"{name.removeprefix(OPTION)}={value}" for name, value in settings.items())


def _settings(result: Result) -> dict[str, Any]:
    """All but the seed. A field that an older release lacked has its default."""
    settings = flat_settings(Config().identity() | result["config"])
    return {name: value for name, value in settings.items() if name != "seed"}
