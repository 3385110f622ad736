"""Ridge regression in closed form, for the control `linear` on a quantity."""

from typing import Any

import numpy as np

from yb_jax.data.dataset import Examples

_MOST_VALUES = 2**24


def ridge_variables(examples: Examples, fresh: Any) -> Any:
    """`fresh` with the solution whose penalty is best by generalised cross-validation."""
    head = fresh["params"]["head"]
    count = min(len(examples), max(2, _MOST_VALUES // len(head["kernel__no_decay"])))
    inputs, _, targets = examples.take(np.arange(count) * len(examples) // count)
    x, y = inputs.reshape(count, -1).astype(float), targets.astype(float)
    left, singular, right = np.linalg.svd(x - x.mean(0), full_matrices=False)
    along = left.T @ (y - y.mean(0))

    def error(penalty: float) -> float:
        kept = singular**2 / (singular**2 + penalty)
        residual = y - y.mean(0) - left @ (kept[:, None] * along)
        return np.square(residual).sum() / max(count - 1 - kept.sum(), 1e-9) ** 2

    penalty = min(max(singular[0] ** 2, 1.0) * np.logspace(-9, 1, 41), key=error)
    kernel = right.T @ ((singular / (singular**2 + penalty))[:, None] * along)
    solution = {"kernel__no_decay": kernel, "bias": y.mean(0) - x.mean(0) @ kernel}
    return {"params": {"head": {name: solution[name].astype(a.dtype) for name, a in head.items()}}}
