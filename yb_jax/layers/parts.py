"""The parts that selective layers compose. Each declares its parameters in its layer."""

import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_whole
from yb_jax.layers import initializers
from yb_jax.layers.base import Mixer, masked
from yb_jax.layers.initializers import Initializer
from yb_jax.ops.arrays import Mask, Tokens, align, real_count, widen
from yb_jax.ops.cpu import flat_dot
from yb_jax.ops.pointwise import rms_normalize
from yb_jax.ops.products import Products
from yb_jax.ops.short_convolution import TAPS, recent_inputs, short_convolution

_FIRST_STEPS = initializers.uniform_between(
    math.log(1e-3), math.log(1e-1), lambda log: initializers.inverse_softplus(jnp.exp(log))
)


class ScanOptions(NamedTuple):
    """How one call runs along its tokens: what it skips, where it restarts, and which way."""

    mask: Mask | None
    starts: Mask | None
    causal: bool
    backend: str
    dtype: Any

    def backward(self, heads: int) -> int:
        """How many of the last heads run backwards."""
        return 0 if self.causal else heads // 2

    def memory(self, heads: int, guarded: bool = False) -> dict[str, Any]:
        """The keywords of `write_and_read`. A `guarded` one carries a guarantee."""
        times = Products.guarded(self.dtype) if guarded else Products.usual(self.dtype)
        way = {"starts": self.starts, "backward": self.backward(heads)}
        return {**way, "backend": self.backend, "precision": times}


class Memory(NamedTuple):
    """A state: what the recurrence holds, and the last inputs of the convolution before it."""

    memory: jax.Array
    recent: jax.Array

    @classmethod
    def empty(
        cls, batch: tuple[int, ...], memory: tuple[int, ...], convolved: int, dtype: Any
    ) -> "Memory":
        return cls(
            *(jnp.zeros((*batch, *shape), dtype) for shape in (memory, (TAPS - 1, convolved)))
        )


class Convolution(NamedTuple):
    """A short convolution of each channel, in its head's direction."""

    name: str = "taps"
    init: Initializer = initializers.fan_in_uniform
    bias: Initializer | None = None
    silu: bool = True

    def __call__(
        self, layer: Mixer, x: Tokens, recent: Tokens, scan: ScanOptions, heads: int
    ) -> tuple[Tokens, Tokens]:
        """Its output, and the last real inputs."""
        channels, starts = x.shape[-1], scan.starts
        taps = layer.weight(self.name, self.init, (TAPS, channels), "filter")
        bias = None
        if self.bias is not None:
            bias = layer.weight(f"{self.name}_bias", self.bias, (channels,), "no_decay")
        way: dict[str, Any] = {
            "starts": starts,
            "backward": scan.backward(heads) * channels // heads,
        }
        y = short_convolution(
            x, taps, recent, bias=bias, silu=self.silu, backend=scan.backend, **way
        )
        return y, recent_inputs(x, recent, real_count(x, scan.mask), starts)


def project(
    layer: Mixer,
    name: str,
    x: Tokens,
    features: int,
    init: Initializer = initializers.fan_in_uniform,
) -> Tokens:
    """A linear map without a bias, computed in the dtype of `x`."""
    matrix = layer.weight(name, init, (x.shape[-1], features), "weight")
    return widen(flat_dot(x, matrix.astype(x.dtype)))


def biased(layer: Mixer, name: str, x: Tokens, init: Initializer = nn.initializers.zeros) -> Tokens:
    return x + align(layer.weight(name, init, x.shape[-1:], "no_decay"), x)


def normed(layer: Mixer, name: str, x: jax.Array, scan: ScanOptions) -> jax.Array:
    """RMSNorm over the last axis."""
    scale = layer.weight(name, nn.initializers.ones, x.shape[-1:], "no_decay")
    return rms_normalize(x, scale, scan.backend)


def step_sizes(layer: Mixer, raw: Tokens, scan: ScanOptions) -> Tokens:
    """Mamba's steps, `softplus(raw + bias)`, at first from 0.001 to 0.1, and 0 on padding."""
    return masked(nn.softplus(biased(layer, "step_bias", raw, _FIRST_STEPS)), scan.mask)


def log_decays(layer: Mixer, steps: jax.Array, rates: tuple[float, float]) -> jax.Array:
    """`-rate * steps` for steps `(..., heads, size)`. Each head's rate starts between `rates`."""
    init = initializers.uniform_between(*rates, jnp.log)
    rate = jnp.exp(layer.weight("log_rate", init, steps.shape[-2:-1], "no_decay"))
    return -align(rate[:, None], steps) * steps


def head_size(layer: Mixer, channels: int, heads: int) -> int:
    require_whole(1, num_heads=heads)
    if channels % heads:
        raise UsageError(
            f"num_heads={heads} must divide the {channels} channels that {type(layer).__name__}"
            " mixes. Change the option num_heads, or the width."
        )
    if heads == 1 and not layer.can_stream:
        raise UsageError("One head cannot run both ways. Raise num_heads, or set causal=True.")
    return channels // heads


def by_head(x: Tokens, heads: int) -> jax.Array:
    """`(..., length, channels)` as `(..., length, heads, size)`."""
    return x.reshape(*x.shape[:-1], heads, x.shape[-1] // heads)


def joined(x: jax.Array) -> Tokens:
    """The inverse of `by_head`."""
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])
