"""One label for a whole sequence."""

from typing import Any

import flax.linen as nn

from yb_jax.data.source import Layout
from yb_jax.models import SequenceClassifier
from yb_jax.training.objectives.base import Objective


class Classification(Objective):
    def model(self, layout: Layout, pool: str, **scaffold: Any) -> nn.Module:
        return SequenceClassifier(
            num_classes=len(layout.label_names),
            vocab_size=layout.vocab_size,
            paired=layout.paired,
            pool=pool,
            **scaffold,
        )
