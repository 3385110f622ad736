"""A column of times: what they are, and where they show a recording to end."""

import contextlib
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

# A pause is so many times longer than nine steps in ten. Packets that arrive in bursts are none.
_PAUSE = 10
_TIME_OF_DAY = re.compile(r"\d+:\d\d(:\d\d(\.\d+)?)?")


def readings(cells: Sequence[str]) -> list[np.ndarray]:
    """Dates or times as seconds, with NaN for what is neither.

    `01/02/2024` has two readings. The likelier one comes first: it reads more, and jumps less.
    """
    import pandas  # Slow to import.

    texts = pandas.Series(cells, dtype=str).str.strip()
    texts = texts.str.replace(r"(:\d\d:\d\d)[,:](\d+)", r"\1.\2", regex=True)
    if _TIME_OF_DAY.fullmatch(texts[0]):
        spans = texts.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
        return [pandas.to_timedelta(spans, errors="coerce").dt.total_seconds().to_numpy()]
    texts = texts.str.replace(r"^(\d{4})[/.](\d+)[/.]", r"\1-\2-", regex=True)
    ways: list[dict[str, Any]] = [
        {"format": "ISO8601"},
        {"dayfirst": False},
        {"dayfirst": True},
        {"format": "mixed"},
    ]
    found: list[np.ndarray] = []
    for way in ways:
        if way.get("dayfirst") or not any(np.isfinite(times).all() for times in found):
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
                dates = pandas.to_datetime(texts, errors="coerce", utc=True, **way)
                found.append((dates - dates.min()).dt.total_seconds().to_numpy())
        if len(found) == 1 and np.isfinite(found[0]).all():
            break
    found.sort(key=lambda times: (np.isnan(times).sum(), np.nansum(np.abs(np.diff(times)))))
    return [found[0], *(times for times in found[1:] if np.isfinite(times).all())]


def runs_backwards(times: np.ndarray) -> bool:
    return bool(times[-1] < times[0] and (np.diff(times) <= 0).all())


def breaks(times: np.ndarray) -> np.ndarray:
    """The steps at which the clock has gone back, or paused. A coarse one may stand still."""
    changes = np.diff(times)
    usual = np.quantile(rises, 0.9, method="lower") if len(rises := changes[changes > 0]) else 0
    return 1 + np.flatnonzero((changes < 0) | (changes > _PAUSE * usual))
