"""Intervals and verdicts from a few seeds on one finite test set."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import scipy.special

METHOD = (
    "An interval joins, as a root sum of squares, Student's 95% interval over the seeds and the"
    " normal 95% interval for a test set of this size. A row is behind when its gap to the best"
    " row exceeds the same kind of margin for their difference, at 5% divided by the number of"
    " pairs in the table."
)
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

    @classmethod
    def of(cls, scores: Sequence[float], errors: Sequence[float], examples: int) -> "Estimate":
        """From each seed's score, and that score's standard error over `examples`."""
        seeds = len(scores)
        # A perfect score has no scatter, yet rules out only an error rate above 3 / examples.
        floor = 2.5 / examples**2
        return cls(
            statistics.fmean(scores),
            seeds,
            statistics.variance(scores) / seeds if seeds > 1 else 0.0,
            statistics.fmean(error**2 for error in errors) + floor,
        )


def interval(estimate: Estimate) -> tuple[float, float] | None:
    """The 95% interval, or None for one seed."""
    if estimate.seeds < 2:
        return None
    margin = _margin([estimate], _LEVEL)
    return estimate.mean - margin, estimate.mean + margin


def is_ahead(first: Estimate, second: Estimate, sign: int, comparisons: int) -> bool:
    """Whether `first` is better, as one of so many comparisons. `sign` is -1 if lower is better.

    The two share a test set. Treating its errors as independent errs towards a tie.
    """
    return sign * (first.mean - second.mean) > _margin([first, second], _LEVEL / comparisons)


def verdicts(estimates: Sequence[Estimate], sign: int = 1) -> list[str]:
    """For each row: `best`, `tied` with it, `behind` it, or `unranked`.

    The best row is picked after the fact, so the level is divided among all pairs of rows.
    """
    ranked = [index for index, estimate in enumerate(estimates) if estimate.seeds > 1]
    found = ["unranked"] * len(estimates)
    if len(ranked) > 1:
        best = max(ranked, key=lambda index: sign * estimates[index].mean)
        for index in ranked:
            behind = is_ahead(estimates[best], estimates[index], sign, math.comb(len(ranked), 2))
            found[index] = "best" if index == best else "behind" if behind else "tied"
    return found


def _margin(estimates: Sequence[Estimate], level: float) -> float:
    # With two or three seeds, Welch's degrees of freedom for the whole variance are too many.
    # Rows with unequal numbers of seeds are credited with the fewest.
    freedoms = [estimate.seeds - 1 for estimate in estimates if estimate.seeds > 1]
    freedom, quantile = min(freedoms, default=1) * max(len(freedoms), 1), 1 - level / 2
    return math.hypot(
        scipy.special.stdtrit(freedom, quantile) * sum(e.seed_variance for e in estimates) ** 0.5,
        scipy.special.ndtri(quantile) * sum(e.test_variance for e in estimates) ** 0.5,
    )
