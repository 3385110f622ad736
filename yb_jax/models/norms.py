"""The parameters and statistics of layer and batch normalisation."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import require_choice
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.branches import Norm, batch_moments
from yb_jax.ops.pointwise import EPSILON

NORMS = ("layer", "batch")
STATISTICS = "batch_stats"
_MOMENTUM = 0.9


class Normalizer(nn.Module):
    """Returns the `Norm` for an input, which `ops.branches.normed` then applies.

    Batch norm (Ioffe and Szegedy, 2015) uses the statistics of the batch's real tokens while the
    collection `batch_stats` is mutable, as it is in training, and their running averages otherwise.
    Unlike `nn.BatchNorm`, it weighs devices by their real tokens, so the result does not depend on
    how padding falls among them.

    Attributes:
        kind: `layer` or `batch`.
        axis_name, backend: see `Block`.
    """

    kind: str = "layer"
    axis_name: str | None = None
    backend: str = "jax"

    @nn.compact
    def __call__(self, x: Tokens, mask: Mask | None = None) -> Norm:
        require_choice("norm", self.kind, NORMS)
        shape = x.shape[-1:]
        scale = self.param("scale", nn.initializers.ones, shape, jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, shape, jnp.float32)
        if self.kind == "layer":
            return Norm(None, scale, bias)
        running_mean = self.variable(STATISTICS, "mean", jnp.zeros, shape, jnp.float32)
        running_variance = self.variable(STATISTICS, "variance", jnp.ones, shape, jnp.float32)
        mean, variance = running_mean.value, running_variance.value
        if self.is_mutable_collection(STATISTICS) and not self.is_initializing():
            mean, variance = batch_moments(x, mask, self.axis_name, self.backend)
            for running, value in ((running_mean, mean), (running_variance, variance)):
                running.value = _MOMENTUM * running.value + (1 - _MOMENTUM) * value
        return Norm(mean, scale * jax.lax.rsqrt(variance + EPSILON), bias)
