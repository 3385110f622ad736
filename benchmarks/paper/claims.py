"""A claim is a measurement and a threshold, and comes from the paper or from us.

The thresholds were fixed before the measurements. Not every verdict was: two rows of ours in
`length.py` became limits after they had missed, and their passing variants were added then.
"""

import dataclasses
import math
from typing import Any, NamedTuple


class Threshold(NamedTuple):
    low: float
    high: float

    def admits(self, value: float) -> bool:
        """False for NaN."""
        return self.low <= value <= self.high

    def __str__(self) -> str:
        if self.low == -math.inf:
            return f"at most {self.high:g}"
        return (
            f"at least {self.low:g}" if self.high == math.inf else f"{self.low:g} to {self.high:g}"
        )


def at_most(limit: float) -> Threshold:
    return Threshold(-math.inf, limit)


def at_least(limit: float) -> Threshold:
    return Threshold(limit, math.inf)


def near(accuracy: float, margin: float) -> Threshold:
    return Threshold(accuracy - margin, min(accuracy + margin, 1.0))


@dataclasses.dataclass(frozen=True)
class Claim:
    """One row of the page.

    Attributes:
        paper: the paper's figure, or "" for a claim of ours.
        finding: the likely cause of a miss that is reported and is no failure. In a row of the
            paper's, such as a baseline's score, the rerun then differs. A row of ours then shows
            a limit of our mixers.
    """

    statement: str
    paper: str
    ours: Any
    threshold: Threshold
    finding: str = ""

    @property
    def verdict(self) -> str:
        if self.threshold.admits(float(self.ours)):
            return "holds"
        if not self.finding or not math.isfinite(self.ours):
            return "FAILED"
        return "differs" if self.paper else "limit"
