"""Intervals and verdicts from a few seeds on one finite test set."""

import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import scipy.special

from yb_jax.training.store.results import Result, metric_of, objective_of_result

METHOD = (
    "An interval joins, as a root sum of squares, Student's 95% interval over the seeds and the"
    " normal 95% interval for a test set of this size. One row is ahead of another when it wins a"
    " one-sided Welch test, with the test set's error joined to the margin likewise, at 5% divided"
    " by the number of other rows and by the number of looks at the seeds. A row is behind when any"
    " row is ahead of it."
)
LOOKS = (3, 5, 10)  # The numbers of seeds at which a race drops the rows that are behind.
_LEVEL = 0.05


class Estimate(NamedTuple):
    """A mean score with the two parts of its variance.

    Attributes:
        seed_variance: of the mean over seeds; 0 for one seed, where it is unknown.
        test_variance: from the test set being a sample, which more seeds do not shrink.
    """

    mean: float
    seeds: int
    seed_variance: float
    test_variance: float


class Scores(NamedTuple):
    """One row: each seed's test score, and that score's standard error over `examples`."""

    values: Sequence[float]
    errors: Sequence[float]
    examples: float

    @classmethod
    def of_runs(cls, runs: Sequence[Result]) -> "Scores":
        """A run that diverged has learned nothing, and counts as the best constant guess."""
        objective, examples = objective_of_result(runs[0]), runs[0]["data"]["test"]
        name = f"test_{metric_of(runs[0])}"
        values = [run["test_constant_guess" if "diverged" in run else name] for run in runs]
        errors: list[Any] = [
            objective.constant_error(value, examples)
            if "diverged" in run
            else run.get("test_far_standard_error", run["test_standard_error"])
            for run, value in zip(runs, values, strict=True)
        ]
        # A quantity has no perfect score that a few examples could reach by luck.
        return cls(values, errors, math.inf if objective.outputs == "quantities" else examples)

    def estimate(self, seeds: int | None = None) -> Estimate:
        """From the first `seeds`, or all."""
        values, errors = self.values[:seeds], self.errors[:seeds]
        mean, count = statistics.fmean(values), len(values)
        scatter = sum((value - mean) ** 2 for value in values)
        # A perfect score has no scatter, yet rules out only an error rate above 3 / examples.
        floor = 2.5 / self.examples**2
        test_variance = statistics.fmean([error**2 for error in errors]) + floor
        return Estimate(mean, count, scatter / max(count - 1, 1) / count, test_variance)


def interval(estimate: Estimate) -> tuple[float, float] | None:
    """The 95% interval, or None for one seed."""
    if estimate.seeds < 2:
        return None
    margin = _margin([estimate], _LEVEL / 2)
    return estimate.mean - margin, estimate.mean + margin


def is_ahead(first: Estimate, second: Estimate, sign: int, tests: int) -> bool:
    """Whether `first` is better, as one of so many tests. `sign` is -1 if lower is better.

    The two share a test set. Treating its errors as independent errs towards a tie.
    """
    gap = sign * (first.mean - second.mean)
    return gap > 0 and gap > _margin([first, second], _LEVEL / tests)


def wins(
    rows: Sequence[Scores], sign: int, looks: Sequence[int] = (), taken: int | None = None
) -> set[tuple[int, int]]:
    """The pairs in which the first row is ahead of the second, at any of the looks.

    Args:
        rows: those with one seed take no part.
        looks: the numbers of seeds at which a race compares the rows. All seeds get a last look.
        taken: how many of the looks have come so far.
    """
    ranked = [index for index, row in enumerate(rows) if len(row.values) > 1]
    most = max((len(row.values) for row in rows), default=0)
    looks = [*looks, most] if most > max(looks, default=0) else looks
    tests, found = (len(ranked) - 1) * len(looks), set()
    for seeds in looks[:taken]:
        seen = {index: rows[index].estimate(seeds) for index in ranked}
        found |= {(a, b) for a in seen for b in seen if is_ahead(seen[a], seen[b], sign, tests)}
    return found


def behind(
    rows: Sequence[Scores], sign: int, looks: Sequence[int] = (), taken: int | None = None
) -> list[bool]:
    """For each row, whether another has been ahead of it. See `wins`."""
    losers = {loser for _, loser in wins(rows, sign, looks, taken)}
    return [index in losers for index in range(len(rows))]


def verdicts(rows: Sequence[Scores], sign: int = 1, looks: Sequence[int] = ()) -> list[str]:
    """For each row: `behind` another; or else the `best` of the rest, or `tied`; or `unranked`."""
    ranked = [index for index, row in enumerate(rows) if len(row.values) > 1]
    found = ["unranked"] * len(rows)
    if len(ranked) > 1:
        lost = behind(rows, sign, looks)
        best = max(ranked, key=lambda index: (not lost[index], sign * rows[index].estimate().mean))
        for index in ranked:
            found[index] = "behind" if lost[index] else "best" if index == best else "tied"
    return found


def _margin(estimates: Sequence[Estimate], tail: float) -> float:
    variance = sum(estimate.seed_variance for estimate in estimates)
    spread = sum(e.seed_variance**2 / (e.seeds - 1) for e in estimates if e.seeds > 1)
    freedom = variance**2 / spread if spread else 1  # Welch and Satterthwaite's.
    return math.hypot(
        scipy.special.stdtrit(freedom, 1 - tail) * variance**0.5,
        scipy.special.ndtri(1 - tail) * sum(e.test_variance for e in estimates) ** 0.5,
    )
