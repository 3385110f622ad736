"""A claim is a measurement and a threshold that was fixed before the measurement was made."""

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
        finding: for a side observation, such as a baseline's score: the likely cause should the
            rerun differ. Such a difference is reported, and is not a failure.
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
        return "differs" if self.finding and math.isfinite(self.ours) else "FAILED"
