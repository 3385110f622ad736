"""Each byte of a text from the bytes before it."""

import math
from typing import Any

import flax.linen as nn
import jax
import scipy.special

from yb_jax.data import Dataset
from yb_jax.data.preprocessing import START
from yb_jax.data.source import Layout
from yb_jax.models import TokenModel
from yb_jax.training.objectives.base import Objective, Score, Totals


class Language(Objective):
    metric = "bits_per_byte"
    sign = -1
    constant = "unigram entropy"
    prefers_causality = needs_causality = True

    def model(self, layout: Layout, pool: str, **scaffold: Any) -> nn.Module:
        return TokenModel(num_classes=START, vocab_size=START + 1, **scaffold)

    def share(self, each: Totals) -> jax.Array:
        return each["loss"] / math.log(2)

    def figures(self, score: Score) -> dict[str, float]:
        return {**super().figures(score), self.metric: score.loss / math.log(2)}

    def constant_guess(self, dataset: Dataset) -> float:
        counts = dataset.test.label_counts()
        return float(scipy.special.entr(counts / counts.sum()).sum() / math.log(2))
