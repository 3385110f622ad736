"""What the mixers that gate their recurrence by content share."""

import math
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_positive
from yb_jax.layers import initializers
from yb_jax.layers.initializers import Initializer
from yb_jax.layers.streaming import StreamingMixer
from yb_jax.ops.arrays import Mask, Tokens, align, real_count, widen
from yb_jax.ops.convolution import short_convolution
from yb_jax.ops.cpu import flat_dot

TAPS = 4


class Memory(NamedTuple):
    """A state: what the recurrence holds, and the last inputs of the convolution before it."""

    memory: jax.Array
    recent: jax.Array


class SelectiveMixer(StreamingMixer):
    """Unless it is `causal`, such a mixer runs the later half of its heads backwards."""

    @property
    def skips_masked(self) -> bool:
        return True

    @property
    def scans(self) -> bool:
        return True

    @nn.nowrap
    def project(
        self, name: str, x: Tokens, features: int, init: Initializer = initializers.fan_in_uniform
    ) -> Tokens:
        """A linear map without a bias, computed in the dtype of `x`."""
        matrix = self.weight(name, init, (x.shape[-1], features), "weight")
        return widen(flat_dot(x, matrix.astype(x.dtype)))

    @nn.nowrap
    def bias(self, name: str, x: Tokens, init: Initializer = nn.initializers.zeros) -> Tokens:
        return x + align(self.weight(name, init, x.shape[-1:], "no_decay"), x)

    @nn.nowrap
    def convolve(
        self,
        x: Tokens,
        recent: Tokens,
        mask: Mask | None,
        init: Initializer = initializers.fan_in_uniform,
    ) -> tuple[Tokens, Tokens]:
        """A causal convolution of each channel, and its recent inputs after the last real token."""
        taps = self.weight("taps", init, (TAPS, x.shape[-1]), "filter")
        return short_convolution(x, taps, recent, real_count(x, mask))

    @nn.nowrap
    def oriented(self, x: Tokens, heads: int) -> Tokens:
        """Reverses the channels of the heads that run backwards. It is its own inverse."""
        if self.can_stream:
            return x
        forward = x.shape[-1] // heads * (heads - heads // 2)
        return jnp.concatenate([x[..., :forward], jnp.flip(x[..., forward:], -2)], axis=-1)

    @nn.nowrap
    def step_sizes(
        self, x: Tokens, mask: Mask | None, heads: int, rates: tuple[float, float]
    ) -> tuple[Tokens, Tokens]:
        """Mamba's step for each token and head, and its log decay. Both are zero on padding."""
        steps = initializers.uniform_between(
            math.log(1e-3), math.log(1e-1), lambda s: initializers.inverse_softplus(jnp.exp(s))
        )
        step = nn.softplus(self.bias("step_bias", self.project("step", x, heads), steps))
        step = self.oriented(step if mask is None else step * mask[..., None], heads)
        init = initializers.uniform_between(*rates, jnp.log)
        return step, -align(
            jnp.exp(self.weight("log_rate", init, (heads,), "no_decay")), step
        ) * step

    @nn.nowrap
    def head_size(self, channels: int, heads: int) -> int:
        require_positive(num_heads=heads)
        if channels % heads:
            raise UsageError(
                f"num_heads={heads} must divide the {channels} channels that {type(self).__name__}"
                " mixes. Change the option num_heads, or the width."
            )
        if heads == 1 and not self.can_stream:
            raise UsageError("One head cannot run both ways. Raise num_heads, or set causal=True.")
        return channels // heads

    @nn.nowrap
    def zeros(
        self, batch_shape: tuple[int, ...], memory: tuple[int, ...], convolved: int
    ) -> Memory:
        shapes = memory, (TAPS - 1, convolved)
        return Memory(*(jnp.zeros((*batch_shape, *shape), self.wide_dtype) for shape in shapes))


def split_heads(x: Tokens, heads: int) -> jax.Array:
    """`(..., length, channels)` as `(..., heads, length, size)`."""
    return x.reshape(*x.shape[:-1], heads, -1).swapaxes(-2, -3)


def join_heads(x: jax.Array) -> Tokens:
    x = x.swapaxes(-2, -3)
    return x.reshape(*x.shape[:-2], -1)
