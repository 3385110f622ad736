"""Each byte or token of a text from those before it."""

import math
from typing import Any

import flax.linen as nn
import jax
import scipy.special

from yb_jax.data import Dataset
from yb_jax.data.source import Layout
from yb_jax.models import TokenModel
from yb_jax.training.objectives.base import Objective, Score, Totals


class _PackedModel(TokenModel):
    """Its last token stands before each document, and so tells where they begin."""

    def __call__(
        self, inputs: jax.Array, mask: Any = None, seeds: Any = None, *, segment_ids: Any = None
    ) -> jax.Array:
        ids = (inputs == self.num_classes).cumsum(-1) if segment_ids is None else segment_ids
        return super().__call__(inputs, mask, seeds, segment_ids=ids)


class Language(Objective):
    metric = "bits_per_byte"
    sign = -1
    constant = "unigram entropy"
    prefers_causality = needs_causality = True

    def model(self, layout: Layout, pool: str, **scaffold: Any) -> nn.Module:
        kind, size = _PackedModel if layout.packed else TokenModel, layout.num_classes
        scaffold["vocab_size"] = size + 1
        return kind(num_classes=size, **scaffold)

    def share(self, each: Totals) -> jax.Array:
        return each["loss"] / math.log(2)

    def figures(self, score: Score) -> dict[str, float]:
        return {**super().figures(score), self.metric: score.loss / math.log(2)}

    def constant_guess(self, dataset: Dataset) -> float:
        counts = dataset.test.label_counts()
        return float(scipy.special.entr(counts / counts.sum()).sum() / math.log(2))


class TokenLanguage(Language):
    metric = "bits_per_token"
