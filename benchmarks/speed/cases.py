"""What is timed, and the weights and inputs that all three implementations share."""

from typing import Any, NamedTuple

import numpy as np

WITH_BASELINES = ("yb", "yb_multiscale", "s4d_lin", "lru", "transformer", "fnet")
# Recurrences are timed causally, against each of their obvious forms in plain JAX. A matrix state
# has no associative scan that is worth timing: it would multiply matrices at every token.
FORMS = {
    **dict.fromkeys(("lru", "rg_lru", "s5"), ("scan", "associative_scan")),
    **dict.fromkeys(("yb_selective", "gated_deltanet", "mamba2"), ("scan",)),
}
OURS_ONLY = (
    "yb_directed",
    "yb_causal",
    "yb_circuit",
    "gated_conv",
    "yb_brickwall",
    "yb_dense",
    "yb_local",
    "none",
)
MIXERS = tuple(dict.fromkeys((*WITH_BASELINES, *FORMS, *OURS_ONLY)))


class Case(NamedTuple):
    """One mixer, forward and backward."""

    mixer: str
    batch: int
    width: int
    length: int
    form: str = ""  # One of the mixer's `FORMS`.
    dtype: str = "float32"  # Of the input.


def inputs(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The input, and the cotangent of the output."""
    random = np.random.default_rng(0)
    x, cotangent = random.standard_normal((2, case.batch, case.length, case.width), np.float32)
    return x, cotangent


def by_plain_name(params: dict[str, Any]) -> dict[str, Any]:
    """A mixer's parameters without the suffixes that name their optimiser groups."""
    return {name.partition("__")[0]: value for name, value in params.items()}
