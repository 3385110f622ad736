"""One or several quantities for a whole sequence, or for each of its steps."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.data import Dataset
from yb_jax.data.source import PER_STEP, Layout
from yb_jax.ops.arrays import align, by_example
from yb_jax.training.objectives.base import Objective, Totals
from yb_jax.training.objectives.classification import Classification
from yb_jax.training.objectives.per_token import PerToken


class Errors(NamedTuple):
    """`rmse` and `mae` are in the targets' units. `loss` is the standardised mean square error."""

    rmse: float
    loss: float
    examples: int
    mae: float = math.nan


class Regression(Objective):
    """Squared error on standardised targets, of which NaN is not scored.

    Its figures are over all targets together, each in its own units.
    """

    metric, running, digits = "rmse", "mae", ".4g"
    score_type = Errors
    sign = -1
    constant = "training mean"
    outputs = "quantities"

    def __init__(self, mean: tuple[float, ...] = (), scale: tuple[float, ...] = ()) -> None:
        self._mean, self._scale = np.array(mean), np.array(scale)
        # Squares are summed in this unit, in which float32 neither overflows nor vanishes.
        self._unit = 2.0 ** round(math.log2(max(scale, default=1)))

    def model(self, layout: Layout, pool: str, **scaffold: Any) -> nn.Module:
        like = PerToken() if layout.objective == PER_STEP else Classification()
        return like.model(layout, pool, **scaffold)

    def per_example(self, logits: jax.Array, labels: jax.Array, smoothing: float = 0.0) -> Totals:
        errors = self._errors(logits, labels)
        scaled = errors * align(jnp.asarray(self._scale, errors.dtype), errors)
        parts = {"loss": errors**2, "mae": abs(scaled), "squares": (scaled / self._unit) ** 2}
        parts["count"] = jnp.isfinite(labels).astype(errors.dtype)
        return {name: part.reshape(len(labels), -1).sum(1) for name, part in parts.items()}

    def totals(self, logits: jax.Array, labels: jax.Array, weights: jax.Array) -> Totals:
        errors = self._errors(logits, labels) * by_example(weights, labels)
        errors = errors.reshape(-1, errors.shape[-1])
        by_target = {"target squares": (errors**2).sum(0), "target sizes": abs(errors).sum(0)}
        return super().totals(logits, labels, weights) | by_target

    def share(self, each: Totals) -> jax.Array:
        return each["squares"]

    def score(self, totals: Totals) -> Errors:
        square, loss, size = (float(totals[k] / totals["count"]) for k in ("share", "loss", "mae"))
        return Errors(self._unit * math.sqrt(square), loss, int(totals["examples"]), size)

    def figures(self, score: Any) -> dict[str, float]:
        return {"rmse": score.rmse, "loss": score.loss}

    def standard_error(self, totals: Totals) -> float:
        return super().standard_error(totals) * self._unit**2 / (2 * self.score(totals).rmse or 1)

    def constant_guess(self, dataset: Dataset) -> float:
        return float(np.sqrt(np.mean(dataset.test.target_moments()[1] * self._scale**2)))

    def constant_error(self, guess: float, examples: int) -> float:
        """As for normal targets."""
        return guess / math.sqrt(2 * examples)

    def constant_details(self, dataset: Dataset) -> dict[str, Any]:
        return {"mae": float(np.mean(dataset.test.target_moments()[2] * self._scale))}

    def decode(self, logits: Any) -> Any:
        dtype = logits.dtype if isinstance(logits, jax.Array) else float
        scale, mean = (np.array(a, dtype, ndmin=logits.ndim) for a in (self._scale, self._mean))
        return logits * scale + mean

    def answers(self, outputs: np.ndarray, names: Sequence[str]) -> Any:
        return outputs[:, 0] if len(names) == 1 else outputs

    def titles(self, names: Sequence[str]) -> list[str]:
        return list(names)

    def cells(self, outputs: np.ndarray, names: Sequence[str]) -> list[Any]:
        return [float(f"{value:.8g}") for value in outputs]

    def details(self, totals: Totals, dataset: Dataset) -> dict[str, Any]:
        count = totals["count"] / len(self._scale)
        _, square, size = dataset.test.target_moments()
        by_target = {
            "rmse": np.sqrt(totals["target squares"] / count),
            "mae": totals["target sizes"] / count,
            "constant_rmse": np.sqrt(square),
            "constant_mae": size,
        }
        targets = {name: (values * self._scale).tolist() for name, values in by_target.items()}
        return {
            "mae": self.score(totals).mae,
            "constant_mae": float(np.mean(targets["constant_mae"])),
            "targets": {"names": list(dataset.preprocessing.label_names), **targets},
        }

    def _errors(self, outputs: jax.Array, labels: jax.Array) -> jax.Array:
        is_known = jnp.isfinite(labels)
        return jnp.where(is_known, outputs - jnp.where(is_known, labels, 0), 0)
