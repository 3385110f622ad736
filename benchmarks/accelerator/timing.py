"""What the parts share: their sizes, their clock, and rows that survive a failure."""

import re
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import jax

Row = dict[str, Any]
ERROR = "error"
MISSING = {"note": "Not installed, so not timed."}


def is_toy() -> bool:
    """A CPU only rehearses."""
    return jax.default_backend() == "cpu"


def milliseconds(run: Callable[[], Any]) -> str:
    """The median of up to 20 calls within a fifth of a second, after one that is not timed."""
    run()
    seconds: list[float] = []
    while len(seconds) < 20 and (len(seconds) < 2 or sum(seconds) < 0.2):
        began = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - began)
    return f"{1e3 * median(seconds):.3f}"


def attempted(row: Row, measure: Callable[[], Row]) -> Row:
    try:
        return row | measure()
    except Exception as error:  # One row's failure is a finding, and the next may work.
        return row | {ERROR: f"{type(error).__name__}: {error}".splitlines()[0][:200]}


def precision_of(lowered: Any) -> str:
    """How many of a program's matmuls ask for full float32. The default is TF32 on a recent GPU."""
    matmuls = re.findall(r"stablehlo\.dot_general.*", lowered.as_text())
    highest = sum("HIGHEST" in line for line in matmuls)
    return f"{highest} highest, {len(matmuls) - highest} default"
