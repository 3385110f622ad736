"""An objective owns a task's model, its loss, its metrics and which of them chooses the model."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.special

from yb_jax.data import Dataset
from yb_jax.data.source import Layout

Totals = dict[str, Any]  # Sums over examples, which add across micro-batches, devices and batches.


class Score(NamedTuple):
    """The accuracy and the loss in nats, as means over all that is scored in `examples`."""

    accuracy: float
    loss: float
    examples: int


class Objective:
    """Cross-entropy against labels of any shape, where a negative label is not scored.

    Attributes:
        metric: the figure that chooses the model and ranks mixers. A result holds it as
            `val_<metric>` and `test_<metric>`.
        sign: 1 if a higher metric is better, and -1 if a lower one is.
        running: the figure that each training step logs beside its loss. `per_example` has it.
        digits: the format in which reports show the metric.
        constant: what reports call the control that ignores the input.
        outputs: what `decode` gives.
        prefers_causality: mixers that have the option `causal` run with it.
        needs_causality: a mixer that looked ahead could read the labels from the input.
    """

    metric = "accuracy"
    running = "accuracy"
    digits = ".3f"
    score_type: Any = Score
    sign = 1
    constant = "best constant guess"
    outputs = "probabilities"
    prefers_causality = needs_causality = False

    def model(self, layout: Layout, pool: str, **scaffold: Any) -> nn.Module:
        """The model for such data, from the settings that every scaffold takes."""
        raise NotImplementedError

    def per_example(self, logits: jax.Array, labels: jax.Array, smoothing: float = 0.0) -> Totals:
        """Each example's summed `loss`, `accuracy`, and the `count` of what is scored."""
        targets = jax.nn.one_hot(labels, logits.shape[-1], dtype=logits.dtype)
        losses = optax.softmax_cross_entropy(logits, optax.smooth_labels(targets, smoothing))
        parts = {"loss": losses, "accuracy": logits.argmax(-1) == labels, "count": 1}
        return {
            name: jnp.where(labels >= 0, part, 0).reshape(len(labels), -1).sum(1, logits.dtype)
            for name, part in parts.items()
        }

    def totals(self, logits: jax.Array, labels: jax.Array, weights: jax.Array) -> Totals:
        """What scoring keeps of a batch. Rows of weight 0 are left out."""
        each = self.per_example(logits, labels)
        share, count = self.share(each), each["count"]
        each |= {"share": share, "share**2": share**2, "share*count": share * count}
        each |= {"count**2": count**2, "examples": 1}
        return {name: (weights * part).sum() for name, part in each.items()}

    def share(self, each: Totals) -> jax.Array:
        """Each example's part of the metric's numerator; the denominator is `count`."""
        return each["accuracy"]

    def score(self, totals: Totals) -> Any:
        accuracy, loss = (
            float(totals[name]) / float(totals["count"]) for name in ("accuracy", "loss")
        )
        return Score(accuracy, loss, int(totals["examples"]))

    def figures(self, score: Score) -> dict[str, float]:
        """The metrics by name."""
        return {"accuracy": score.accuracy, "loss": score.loss}

    def rank(self, score: Score) -> tuple[float, float]:
        """Larger for the better model. The loss breaks ties."""
        return self.sign * self.figures(score)[self.metric], -score.loss

    def standard_error(self, totals: Totals) -> float:
        """Of the metric, over samples of as many examples. One example's tokens may correlate."""
        mean = totals["share"] / totals["count"]
        scatter = (
            totals["share**2"] - 2 * mean * totals["share*count"] + mean**2 * totals["count**2"]
        )
        return float(np.sqrt(max(scatter, 0)) / totals["count"])

    def constant_guess(self, dataset: Dataset) -> float:
        """The best metric that a model blind to its input could get on the test set."""
        counts = dataset.test.label_counts()
        return float(counts.max() / counts.sum())

    def constant_error(self, guess: float, examples: int) -> float:
        """The standard error of that guess: here, of a share."""
        return math.sqrt(max(guess * (1 - guess), 0) / examples)

    def constant_details(self, dataset: Dataset) -> dict[str, Any]:
        """`details` for that guess."""
        return {}

    def decode(self, logits: Any) -> Any:
        """A model's outputs as a user gets them: in JAX under `jit`, and otherwise in float64."""
        if isinstance(logits, jax.Array):
            return jax.nn.softmax(logits)
        return scipy.special.softmax(logits.astype(float), -1)

    def answers(self, outputs: np.ndarray, names: Sequence[str]) -> Any:
        """What `predict` returns for decoded rows."""
        return [names[index] for index in outputs.argmax(-1)]

    def titles(self, names: Sequence[str]) -> list[str]:
        """The columns of a file of predictions."""
        return ["label", *(f"p_{name}" for name in names)]

    def cells(self, outputs: np.ndarray, names: Sequence[str]) -> list[Any]:
        """One decoded row under those `titles`."""
        return [names[int(outputs.argmax())], *np.round(outputs, 6).tolist()]

    def details(self, totals: Totals, dataset: Dataset) -> dict[str, Any]:
        """Anything else that a result should record about the test set."""
        return {}
