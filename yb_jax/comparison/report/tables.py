"""Results grouped into rows and tables that can fairly be compared, with controls and verdicts."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean, median, stdev
from typing import Any

from yb_jax.comparison.plan import statistics
from yb_jax.comparison.plan import stored as files
from yb_jax.comparison.plan.statistics import Estimate, Scores
from yb_jax.comparison.record.entries import Entry, recorded_in, trained_in
from yb_jax.layers import MIXERS
from yb_jax.training.engine.extrapolation import FAR_ACCURACY
from yb_jax.training.objectives import Objective
from yb_jax.training.settings.config import CODE, OPTION, TUNED, UNTUNED, format_settings
from yb_jax.training.settings.mixers import LINEAR, sources_of
from yb_jax.training.settings.recipes import Recipe, load_recipe, task_names
from yb_jax.training.store.results import Result, metric_of, objective_of_result

TUNED_LESS = "tuned less"
SHORT_REACH, NO_MIXING = "gated_conv", "none"
CONTROLS = (SHORT_REACH, NO_MIXING, LINEAR)


@dataclasses.dataclass
class Row(Entry):
    """An entry with its figures."""

    @property
    def objective(self) -> Objective:
        return objective_of_result(self.runs[0])

    @property
    def metric(self) -> str:
        return metric_of(self.runs[0])

    @property
    def held(self) -> list[int]:
        """Each seed's longest length with an accuracy of 95%, if runs were scored at others."""
        runs = self.runs if self.metric == FAR_ACCURACY else []
        return [run.get("test_held_length", 0) for run in runs]

    @property
    def tuned(self) -> dict[str, Any]:
        """What tuning chose, in this sweep or for its recipe."""
        if self.tuning and self.tuning.chosen:
            return self.tuning.chosen.settings
        origins = self.runs[0].get("origins", {})
        return {
            k: self.settings[k] for k, at in origins.items() if at.endswith(("tuned", "tuning"))
        }

    @property
    def is_ours(self) -> bool:
        return any(
            name.startswith("yb") for name in sources_of(self.settings["mixer"]) if name in MIXERS
        )

    @property
    def untuned_options(self) -> dict[str, Any]:
        """The options that were set for it by other means than its trials or the task."""
        options = {name: v for name, v in self.settings.items() if name.startswith(OPTION)}
        return {
            k: v for k, v in options.items() if k not in self.tuned and not k.endswith(".causal")
        }

    @property
    def recipe(self) -> Recipe | None:
        """The library's recipe for its task, if it is one of those."""
        task = self.settings["task"]
        is_ours = task in task_names() and self.settings["source"] != "file"
        return load_recipe(task) if is_ours else None

    @property
    def paper_accuracy(self) -> float | None:
        return self.recipe.paper_accuracy.get(self.settings["mixer"]) if self.recipe else None

    @property
    def finished(self) -> list[Result]:
        return [run for run in self.runs if "diverged" not in run]

    @property
    def counted(self) -> list[Result]:
        """Every run, with the constant guess's figures for one that diverged."""
        return [run | run.get("counts_as", {}) for run in self.runs]

    @property
    def diverged(self) -> int:
        return len(self.runs) - len(self.finished)

    @property
    def state_size(self) -> int | None:
        return self.runs[0]["state_size"]

    @property
    def standing(self) -> str:
        """`TUNED` by this sweep or in its recipe, `OTHER_SIZE` or `UNTUNED`."""
        return TUNED if self.tuning else self.runs[0]["tuning"]

    @functools.cached_property
    def scores(self) -> Scores:
        return Scores.of_runs(self.runs)

    @property
    def estimate(self) -> Estimate:
        return self.scores.estimate()

    @property
    def interval(self) -> tuple[float, float] | None:
        if (found := statistics.interval(self.estimate)) is None:
            return None
        return max(found[0], 0.0), min(found[1], 1.0 if self.objective.sign > 0 else math.inf)

    def mean(self, figure: str) -> float | None:
        """Over all seeds, if each has the figure."""
        values = [run[figure] for run in self.counted if figure in run]
        return fmean(values) if len(values) == len(self.runs) else None

    def steps_to_solve(self, accuracy: float) -> list[int]:
        """For each seed whose test score has this accuracy, the step at which it got there."""

        def first_step(run: Result) -> int:
            curves = (run["curves"].get(f"{split}_accuracy", {}) for split in ("train", "val"))
            steps = (int(step) for curve in curves for step, v in curve.items() if v >= accuracy)
            return min(steps, default=run["best_step"])

        return [first_step(run) for run in self.finished if run["test_accuracy"] >= accuracy]

    def summary(self) -> dict[str, Any]:
        first, (low, high) = self.runs[0], self.interval or (None, None)
        config, rates = first["config"], [run["examples_per_second"] for run in self.finished]
        scores: list[Any] = [run.get("test_accuracy") for run in self.counted]
        scores = list(self.scores.values) if self.metric == "accuracy" else scores
        scores = [] if None in scores else scores
        return {
            "task": config["task"],
            "data": first["data"]["origin"],
            "preset": config["preset"],
            "mixer": self.mixer,
            "seeds": len(self.runs),
            "test_accuracy": fmean(scores) if scores else None,
            "test_accuracy_sd": stdev(scores) if len(scores) > 1 else None,
            "val_accuracy": self.mean("val_accuracy"),
            "params": first["params"],
            "steps": first["steps"],
            "examples_per_second": median(rates) if rates else None,
            "paper_accuracy": self.paper_accuracy,
            "metric": self.metric,
            "test_metric": self.estimate.mean,
            "interval_low": low,
            "interval_high": high,
            "tuned": format_settings(self.tuned),
        }

    def score_text(self) -> str:
        """The mean test score, and the sample deviation if there are several seeds."""
        scores, digits = self.scores.values, self.objective.digits
        return f"{fmean(scores):{digits}}" + (
            f" ± {stdev(scores):{digits}}" if len(scores) > 1 else ""
        )

    def heading(self) -> tuple[str, str]:
        """A title and a description, shared by the rows that can fairly be compared."""
        first = self.runs[0]
        config, data = first["config"], first["data"]
        longest = f" Streamed up to {config['longest']:,} tokens." if config["longest"] else ""
        sees = {True: " A label may read later steps.", False: " No label reads a later step."}
        longest += sees[first["look_ahead"]] if "look_ahead" in first else ""
        return config["task"], (
            f"Preset {config['preset']}: {first['steps']:,} steps of {config['batch_size']}, width"
            f" {config['width']}, depth {config['depth']}. Data: {data['origin']}"
            f" (fingerprint {data['fingerprint']}), length {data['length']:,}, {data['test']:,}"
            f" test examples, {data['truncated']:,} sequences truncated.{longest}"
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
    def rules(self) -> files.Rules:
        """As the sweep stored them beside its mixers' folders, or else as the recipe has them."""
        stored = (row.rules for row in sorted(self.rows, key=lambda row: row.folder is None))
        recipe = self.rows[0].recipe
        return next(filter(None, stored), files.Rules((), recipe.solved_at if recipe else 0))

    @functools.cached_property
    def spared(self) -> set[int]:
        """The rows that get no verdict against them, since better settings may be all they lack.

        Where no row was tuned at any size, all are on one footing, and none is spared.
        """
        if all(row.standing == UNTUNED for row in self.rows):
            return set()
        return {index for index, row in enumerate(self.rows) if self.standing(row) != TUNED}

    def standing(self, row: Row) -> str:
        """The row's own, or `TUNED_LESS` if another had more trials, rounds or steps in each."""
        own, others = row.tuning, (other.tuning for other in self.rows if other.tuning)
        return TUNED_LESS if own and any(own.is_less_than(t) for t in others) else row.standing

    @functools.cached_property
    def verdicts(self) -> list[str]:
        """Those of `statistics.verdicts`, but `withheld` for a spared row that is not the best.

        A row that leads without beating the constant guess is at `chance`.
        """
        found = self._judged([row.scores for row in self.rows], self.objective.sign)
        return [
            "chance" if verdict in ("best", "tied") and not self._beats_constant(row) else verdict
            for row, verdict in zip(self.rows, found, strict=True)
        ]

    @property
    def leaders(self) -> list[Row]:
        """The best row and its ties. With one seed, the test set's error alone decides."""

        def leads(row: Row, verdict: str) -> bool:
            if verdict != "unranked":
                return verdict in ("best", "tied")
            how = row.estimate, self.objective.sign, max(len(self.rows) - 1, 1)
            is_behind = any(statistics.is_ahead(other.estimate, *how) for other in self.rows)
            return self._beats_constant(row) and not is_behind

        return [row for row, v in zip(self.rows, self.verdicts, strict=True) if leads(row, v)]

    def _beats_constant(self, row: Row) -> bool:
        """By more than the test set's error. Seeds that scatter widely have still learned."""
        if self.constant_guess is None:
            return True
        mean, guess = row.estimate._replace(seed_variance=0), Estimate(self.constant_guess, 1, 0, 0)
        return statistics.is_ahead(mean, guess, self.objective.sign, 1)

    @functools.cached_property
    def held_verdicts(self) -> list[str]:
        """Likewise for the logarithm of the longest length that each seed held."""
        shortest = self.rows[0].runs[0]["data"]["length"] / 2
        logs = ([math.log2(max(n, shortest)) for n in row.held] for row in self.rows)
        # A length is known to within the doubling that follows it.
        return self._judged([Scores(each, [12**-0.5] * len(each), 10**6) for each in logs], 1)

    def _judged(self, scores: list[Scores], sign: int) -> list[str]:
        found = statistics.verdicts(scores, sign, self.rules.looks)
        withheld = {n for n in self.spared if found[n] in ("behind", "tied")}
        return ["withheld" if n in withheld else verdict for n, verdict in enumerate(found)]

    @functools.cached_property
    def wins(self) -> set[tuple[int, int]]:
        """The indices of each pair of rows in which the first is ahead."""
        scores = [row.scores for row in self.rows]
        found = statistics.wins(scores, self.objective.sign, self.rules.looks)
        return {(first, second) for first, second in found if second not in self.spared}

    def ahead_of(self, control: str) -> list[Row] | None:
        """The mixers that are ahead of a control. None if its seeds or its tuning cannot tell."""
        ranked = [index for index, verdict in enumerate(self.verdicts) if verdict != "unranked"]
        controls = [n for n in ranked if self.rows[n].mixer == control and n not in self.spared]
        mixers = [index for index in ranked if self.rows[index].mixer not in CONTROLS]
        ahead = [self.rows[m] for m in mixers if all((m, c) in self.wins for c in controls)]
        return ahead if controls and mixers else None

    @functools.cached_property
    def unfinished(self) -> dict[str, str]:
        """The runs that its sweeps have still to do, by cell."""
        folders = dict.fromkeys(row.folder.parent for row in self.rows if row.folder)
        return {k: v for f in folders for k, v in files.read_causes(f / files.UNFINISHED).items()}

    def by_run(self, fact: str) -> dict[Any, list[Row]]:
        """The rows that have a run with each value of `device`, or of a key of the results."""
        found: dict[Any, list[Row]] = collections.defaultdict(list)
        for row in self.rows:
            runs = (
                {"device": "{count} x {kind}".format(**run["devices"]), **run} for run in row.runs
            )
            for value in dict.fromkeys(filter(None, (run.get(fact) for run in runs))):
                found[value].append(row)
        return found

    @functools.cached_property
    def constant_guess(self) -> float | None:
        guesses = (run["test_constant_guess"] for row in self.rows for run in row.runs)
        return next((guess for guess in guesses if guess is not None), None)

    def ranks_nothing(self) -> bool:
        """Whether there are controls, and no mixer can be told to be ahead of them all."""
        controls = [row.estimate for row in self.rows if row.mixer == NO_MIXING]
        mixers = [row.estimate for row in self.rows if row.mixer not in (NO_MIXING, LINEAR)]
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
            if name not in ("mixer", CODE, "mlp_extra", "parameters", "look_ahead", *row.tuned):
                # `causal` goes to every mixer that has it, and is news only where they disagree.
                absent = value if name.endswith(".causal") else None
                is_plain = (name, value) in (("period", 0), ("residual", "output"))
                if not is_plain and any(o.settings.get(name, absent) != value for o in self.rows):
                    found[name] = value
        return found

    def label(self, row: Row) -> str:
        """The row's mixer, with the settings that tell it from another row of the same mixer."""
        twins = [other.settings for other in self.rows if other.mixer == row.mixer]
        own = {k: v for k, v in row.settings.items() if any(t.get(k) != v for t in twins)}
        if CODE in own:  # Its tuning may have chosen otherwise, but the code is the news.
            own = {k: v for k, v in own.items() if k not in ("mixer", *row.tuned)}
        return f"{row.mixer} {format_settings(own)}".strip()


def collect_tables(*folders: Path) -> list[Table]:
    """Of the runs under these folders, and the rows that they were compared with."""
    return tables_of([*trained_in(*folders), *recorded_in(*folders)])


def tables_of(entries: Iterable[Entry]) -> list[Table]:
    def order(row: Row) -> tuple[str, bool, int]:
        return row.heading()[0], row.mixer in CONTROLS, [*MIXERS, row.mixer].index(row.mixer)

    sections: dict[tuple[str, str], list[Row]] = collections.defaultdict(list)
    for row in sorted((Row(**vars(entry)) for entry in entries), key=order):
        sections[row.heading()].append(row)
    return [Table(*heading, rows) for heading, rows in sections.items()]
