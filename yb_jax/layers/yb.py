"""The paper's mixer."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import require_positive
from yb_jax.layers.base import FlowMixer
from yb_jax.layers.periods import hops_around, within_half
from yb_jax.ops.flows import Generator, spectral_generator
from yb_jax.ops.parameterizations import hop_phases


class YBMixer(FlowMixer):
    """The spectral flow `y = irfft(exp(i s phi) rfft(x))`, per channel (Khilar, 2026).

    `phi(f) = scale * sum_k w_k sin(2 pi k f) + v_k (1 - cos(2 pi k f))`, forced to zero at
    Nyquist, without which the map is not orthogonal at even lengths.

    >>> x = jax.random.normal(jax.random.key(0), (2, 16, 4))
    >>> y, variables = YBMixer().init_with_output(jax.random.key(1), x)
    >>> bool(jnp.allclose(YBMixer().apply(variables, y, s=-1.0), x, atol=1e-5))
    True

    Attributes:
        num_basis: harmonics; harmonic `k` is a hop of `k` tokens. Those from half the length up
            stay at zero, so that what is learned holds at other lengths.
        init_scale: the deviation of their initial weights.
        shared: one phase for all channels.
        backend: `auto`, `fft`, `matmul` or `native`.
        period: the tokens after which the input repeats; 0 for none. The hops around it join the
            harmonics.
    """

    num_basis: int = 32
    init_scale: float = 0.05
    shared: bool = False
    backend: str = "auto"
    period: int = 0
    uses_period: ClassVar[bool] = True

    @nn.compact
    def generator(self, length: int, channels: int) -> Generator:
        require_positive(num_basis=self.num_basis)
        hops = sorted({*range(1, self.num_basis + 1), *hops_around(self.period)})
        shape = (len(hops), 1 if self.shared else channels)

        def init(*arguments: Any) -> jax.Array:
            return within_half(
                nn.initializers.normal(self.init_scale)(*arguments), hops, length, True
            )

        free = (self.weight(name, init, shape, "filter") for name in ("sine", "cosine"))
        sine, cosine = (within_half(weights, hops, length, False) for weights in free)
        scale = self.weight("scale", nn.initializers.ones, (), "no_decay")
        odd, even = hop_phases(scale * sine, scale * cosine, hops, length)
        phase = jnp.broadcast_to(odd + even, (len(odd), channels))
        return spectral_generator(phase, length, backend=self.backend)
