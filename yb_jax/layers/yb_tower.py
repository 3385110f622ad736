"""The paper's flow with a few hops at many scales."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import require_whole
from yb_jax.layers.base import FlowMixer
from yb_jax.layers.groups import grouped_name
from yb_jax.layers.periods import hops_around, within_half
from yb_jax.ops.arrays import PerFrequency
from yb_jax.ops.flows import Generator, spectral_generator
from yb_jax.ops.parameterizations import hop_phases


class YBTowerMixer(FlowMixer):
    """`exp(i s phi(f))` on pairs of channels read as one complex field `x_a + i x_b`, with

        phi(f) = sum_d a_d sin(2 pi d f) + b_d (1 - cos(2 pi d f)),    d = 1, 2, 4, 8, ...

    Each pair starts with one hop `d`, and the rest at zero. Channel `c` pairs with
    `c + channels // 2`; an odd one out has the sines alone. It extends the flow of Khilar (2026).

    A constant passes unchanged, so let a block add `mixer(x) - x`, as `residual="change"` does.

    >>> mixer, x = YBTowerMixer(period=6), jnp.ones((2, 36, 8))
    >>> mixer.hops_at(36)
    (1, 2, 4, 5, 6, 7, 8, 12, 16)
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 36, 8)

    Attributes:
        hops: in tokens. By default the powers of two and the hops around the period, below half
            of the length at which the parameters are made. It keeps them at any other length.
        period: the tokens after which the input repeats, such as an image's row; 0 for none.
        init_scale: the deviation of each pair's first weights.
        backend: `auto`, `fft`, `matmul` or `native`.
    """

    hops: tuple[int, ...] = ()
    period: int = 0
    init_scale: float = 0.7
    backend: str = "auto"
    uses_period: ClassVar[bool] = True

    @nn.nowrap
    def hops_at(self, length: int) -> tuple[int, ...]:
        """The hops of parameters that are made at this length. On a ring, longer ones alias."""
        for hop in self.hops:
            require_whole(1, hops=hop)
        scales = {*(2**n for n in range(length.bit_length())), *hops_around(self.period)}
        return tuple(self.hops) or tuple(sorted(d for d in scales if 2 * d < length or d == 1))

    def generator(self, length: int, channels: int) -> Generator:
        (odd, even), pairs = self.phases(length, channels), channels // 2
        phase = jnp.concatenate([odd[:, :pairs], odd], axis=1)
        return spectral_generator(phase, length, pair_angle=even[:, :pairs], backend=self.backend)

    @nn.compact
    def phases(self, length: int, channels: int) -> tuple[PerFrequency, PerFrequency]:
        """The odd and the even part of `phi`, for each pair."""
        stored: Any = self.get_variable("params", grouped_name("sine", "filter"))
        hops = self.hops_at(length)
        if stored is not None and not self.hops:
            hops = self.hops_at(2**31)[: len(stored)]
        fields = (channels + 1) // 2
        # Fewer pairs than hops spread over all the scales, and more go round again.
        first = np.arange(fields) * max(len(hops), fields) // fields % len(hops)

        def init(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
            is_first = np.arange(len(hops))[:, None] == first
            return jnp.where(is_first, self.init_scale * jax.random.normal(key, shape, dtype), 0)

        shape = (len(hops), fields)
        free = (self.weight(name, init, shape, "filter") for name in ("sine", "cosine"))
        sine, cosine = (within_half(weights, hops, length, False) for weights in free)
        return hop_phases(sine, cosine, hops, length)
