"""One label for a whole sequence."""

from typing import Any

import flax.linen as nn
import jax
import numpy as np

from yb_jax.data import Dataset
from yb_jax.data.source import Layout
from yb_jax.models import SequenceClassifier
from yb_jax.ops.arrays import by_example, matmul
from yb_jax.training.objectives.base import Objective, Totals

_MOST_CONFUSED = 64  # Classes, beyond which the matrix is too large to record or to read.


class ByClass(Objective):
    """Also counts class by class, which accuracy hides when one class is much the largest."""

    def totals(self, logits: jax.Array, labels: jax.Array, weights: jax.Array) -> Totals:
        classes = logits.shape[-1]
        counted = (by_example(weights, labels) * (labels >= 0)).reshape(-1, 1)
        truth, guess = (
            jax.nn.one_hot(chosen.ravel(), classes, dtype=weights.dtype) * counted
            for chosen in (labels, logits.argmax(-1))
        )
        by_class = {
            "members": truth.sum(0),
            "found": (truth * guess).sum(0),
            "guessed": guess.sum(0),
        }
        if classes <= _MOST_CONFUSED:
            by_class["confusion"] = matmul(truth.T, guess)
        return super().totals(logits, labels, weights) | by_class

    def details(self, totals: Totals, dataset: Dataset) -> dict[str, Any]:
        """By class: its examples, those found, and how often each other class was guessed.

        The macro F1 is over the classes that occur or are guessed.
        """
        counts = {
            k: totals[k].astype(int).tolist()
            for k in ("members", "found", "confusion")
            if k in totals
        }
        both = totals["members"] + totals["guessed"]
        f1 = float((2 * totals["found"][both > 0] / both[both > 0]).mean())
        names = list(dataset.preprocessing.label_names)
        return {"macro_f1": f1, "classes": {"names": names, **counts}}

    def constant_details(self, dataset: Dataset) -> dict[str, Any]:
        members = dataset.test.label_counts()
        is_guess = np.arange(len(members)) == members.argmax()
        totals = {"members": members, "found": members * is_guess}
        totals["guessed"] = members.sum() * is_guess
        if len(members) <= _MOST_CONFUSED:
            totals["confusion"] = np.outer(members, is_guess)
        return self.details(totals, dataset)


class Classification(ByClass):
    def model(self, layout: Layout, pool: str, **scaffold: Any) -> nn.Module:
        return SequenceClassifier(
            num_classes=len(layout.label_names), paired=layout.paired, pool=pool, **scaffold
        )
