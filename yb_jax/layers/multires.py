"""The MultiresConv baseline."""

import itertools
from collections.abc import Iterator
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import require_whole
from yb_jax.layers import initializers
from yb_jax.layers.base import Mixer
from yb_jax.layers.groups import grouped_name
from yb_jax.layers.guarantees import Guarantee
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.convolution import AnyFilter, make_filter


class MultiresMixer(Mixer):
    """A tree of dilated convolutions for each channel (Shi, Wang and Fox, 2023):

        a_0 = x      a_j = low *_d a_(j-1)      b_j = high *_d a_(j-1)      d = 2^(j-1)
        y = w_0 x + sum_j w_j b_j + w_(J+1) a_J

    All levels share the two filters. This is the authors' "resolution fading", and their GELU and
    gate are the block's `gate="glu"`. The tree is linear, so it runs as one long convolution.

    >>> mixer, x = MultiresMixer(causal=True), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        kernel_size: the taps of each filter.
        num_levels: by default enough to span the length at which the parameters are made.
        causal: look back only, as published. Otherwise a second tree looks ahead.
        period: the tokens after which the input repeats; 0 for none. In half of the channels,
            the dilations from there on are the period times 1, 2, 4 and so on.
        backend: `auto`, `fft`, `matmul` or `native`.
    """

    kernel_size: int = 2
    num_levels: int | None = None
    causal: bool = False
    period: int = 0
    backend: str = "auto"
    uses_period: ClassVar[bool] = True
    kernel_groups: ClassVar[tuple[Any, ...]] = ("filter",)

    @property
    def guarantees(self) -> Guarantee:
        return Guarantee.CAUSAL if self.causal else Guarantee.NONE

    @nn.nowrap
    def levels_at(self, length: int) -> int:
        require_whole(2, kernel_size=self.kernel_size)
        spanning = max(1, (-(-(length - 1) // (self.kernel_size - 1))).bit_length())
        require_whole(
            1, num_levels=(levels := spanning if self.num_levels is None else self.num_levels)
        )
        return levels

    @nn.compact
    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        (length, channels), ways = x.shape[-2:], 1 if self.causal else 2
        stored: Any = self.get_variable("params", grouped_name("weights", "filter"))
        levels = self.levels_at(length) if stored is None else len(stored) - 2

        def uniform(name: str, count: int) -> jax.Array:
            init = initializers.uniform_between(-(count**-0.5), count**-0.5)
            return self.weight(name, init, (count, ways, channels), "filter")

        low, high = uniform("low", self.kernel_size), uniform("high", self.kernel_size)
        weights, half = uniform("weights", levels + 2), channels // 2 if self.period else 0

        def build() -> AnyFilter:
            parts = [(slice(half), self.period), (slice(half, None), 0)]
            trees = (
                _impulse_response(low[..., own], high[..., own], weights[..., own], period, length)
                for own, period in parts[0 if half else 1 :]
            )
            kernels = jnp.concatenate(list(trees), axis=-1)
            if self.causal:
                return make_filter(kernels[:, 0], None, self.backend)
            past = kernels[:, 0].at[0].add(kernels[0, 1])
            return make_filter(past, jnp.roll(kernels[:, 1], -1, axis=0), self.backend)

        return self.once_per_step(build)(x)


def dilations(period: int) -> Iterator[int]:
    yield from itertools.takewhile(
        lambda d: not period or d < period, (2**n for n in itertools.count())
    )
    yield from (period * 2**n for n in itertools.count())


def _impulse_response(
    low: jax.Array, high: jax.Array, weights: jax.Array, period: int, length: int
) -> jax.Array:
    """`(length, ...)`. Each level's response is only as long as it reaches."""

    def padded(h: jax.Array, before: int, size: int) -> jax.Array:
        h, before = h[: max(size - before, 0)], min(before, size)
        return jnp.pad(h, [(before, size - before - len(h)), (0, 0), (0, 0)])

    smooth = jnp.ones_like(low[:1])
    total = weights[:1] * smooth
    for level, dilation in zip(range(1, len(weights) - 1), dilations(period), strict=False):
        size = min(length, len(smooth) + (len(low) - 1) * dilation)
        delayed = [padded(smooth, tap * dilation, size) for tap in range(len(low))]
        detail = sum(high[tap][None] * h for tap, h in enumerate(delayed))
        smooth = jnp.asarray(sum(low[tap][None] * h for tap, h in enumerate(delayed)))
        total = padded(total, 0, size) + weights[level][None] * detail
    return padded(total + weights[-1:] * smooth, 0, length)
