"""A label at some or all of the tokens."""

from typing import Any

import flax.linen as nn

from yb_jax.data.source import Layout
from yb_jax.models import TokenModel
from yb_jax.training.objectives.base import Objective
from yb_jax.training.objectives.classification import ByClass


class PerToken(Objective):
    """Accuracy and loss are means over the scored tokens."""

    prefers_causality = True

    def model(self, layout: Layout, pool: str, **scaffold: Any) -> nn.Module:
        return TokenModel(num_classes=len(layout.label_names), **scaffold)


class PerStep(PerToken, ByClass):
    """For the user's own series, whose classes may be very unequal."""
