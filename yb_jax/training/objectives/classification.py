"""One label for a whole sequence."""

from typing import Any

import flax.linen as nn
import jax

from yb_jax.data.source import Layout
from yb_jax.models import SequenceClassifier
from yb_jax.ops.arrays import matmul
from yb_jax.training.objectives.base import Objective, Totals

_MOST_CONFUSED = 64  # Classes, beyond which the matrix is too large to record or to read.


class Classification(Objective):
    def model(self, layout: Layout, pool: str, **scaffold: Any) -> nn.Module:
        return SequenceClassifier(
            num_classes=len(layout.label_names),
            vocab_size=layout.vocab_size,
            paired=layout.paired,
            pool=pool,
            **scaffold,
        )

    def totals(self, logits: jax.Array, labels: jax.Array, weights: jax.Array) -> Totals:
        classes = logits.shape[-1]
        truth = jax.nn.one_hot(labels, classes, dtype=weights.dtype) * weights[:, None]
        guess = jax.nn.one_hot(logits.argmax(-1), classes, dtype=weights.dtype)
        by_class = {"members": truth.sum(0), "found": (truth * guess).sum(0)}
        if classes <= _MOST_CONFUSED:
            by_class["confusion"] = matmul(truth.T, guess)
        return super().totals(logits, labels, weights) | by_class

    def details(self, totals: Totals, layout: Layout) -> dict[str, Any]:
        """By class: its examples, those found, and how often each other class was guessed."""
        counts = {
            k: totals[k].astype(int).tolist()
            for k in ("members", "found", "confusion")
            if k in totals
        }
        return {"classes": {"names": list(layout.label_names), **counts}}
