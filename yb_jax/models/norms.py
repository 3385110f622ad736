"""Layer and batch normalisation."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import require_choice
from yb_jax.layers.base import masked
from yb_jax.ops.arrays import Mask, Tokens, align, widen
from yb_jax.ops.cpu import without_lone_batch
from yb_jax.ops.pointwise import EPSILON, affine, normalize

NORMS = ("layer", "batch")
STATISTICS = "batch_stats"
_MOMENTUM = 0.9


class Norm(nn.Module):
    """Layer normalisation, with `nn.LayerNorm`'s parameters and a cheaper derivative."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        scale = self.param("scale", nn.initializers.ones, x.shape[-1:], jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, x.shape[-1:], jnp.float32)
        return without_lone_batch(lambda h: affine(normalize(h), scale, bias).astype(x.dtype), x)


class BatchNorm(nn.Module):
    """Normalises each channel over the real tokens of a batch (Ioffe and Szegedy, 2015).

    It uses the batch's own statistics while the collection `batch_stats` is mutable, as it is in
    training, and their running averages otherwise. Unlike `nn.BatchNorm`, it weighs devices by
    their real tokens, so the result does not depend on how padding falls among them.

    Attributes:
        axis_name: the axis of `shard_map` over which the batch is split, if it is.
    """

    axis_name: str | None = None

    @nn.compact
    def __call__(self, x: Tokens, mask: Mask | None = None) -> Tokens:
        h, shape = widen(x), x.shape[-1:]
        scale = self.param("scale", nn.initializers.ones, shape, jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, shape, jnp.float32)
        running_mean = self.variable(STATISTICS, "mean", jnp.zeros, shape, jnp.float32)
        running_variance = self.variable(STATISTICS, "variance", jnp.ones, shape, jnp.float32)
        mean, variance = running_mean.value, running_variance.value
        if self.is_mutable_collection(STATISTICS) and not self.is_initializing():
            count = jnp.maximum(self._total(jnp.ones_like(h[..., :1]), mask), 1)
            mean = self._total(h, mask) / count
            variance = self._total(jnp.square(h - align(mean, h)), mask) / count
            for running, value in ((running_mean, mean), (running_variance, variance)):
                running.value = _MOMENTUM * running.value + (1 - _MOMENTUM) * value
        scale *= jax.lax.rsqrt(variance + EPSILON)
        return affine(h - align(mean, h), scale, bias).astype(x.dtype)

    @nn.nowrap
    def _total(self, x: Tokens, mask: Mask | None) -> jax.Array:
        total = masked(x, mask).sum(tuple(range(x.ndim - 1)))
        return total if self.axis_name is None else jax.lax.psum(total, self.axis_name)


def apply_norm(kind: str, name: str, x: Tokens, mask: Mask | None, axis_name: str | None) -> Tokens:
    """Adds a norm of this kind to the module that is being built, and applies it."""
    require_choice("norm", kind, NORMS)
    return Norm(name=name)(x) if kind == "layer" else BatchNorm(axis_name, name=name)(x, mask)
