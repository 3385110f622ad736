"""The transfer-matrix sweep as a causal mixer."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_positive
from yb_jax.layers import initializers
from yb_jax.layers.base import fixed
from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.streaming import StreamingMixer
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.staircase import CHUNK, Sweeps, chunk_monodromy, sweep, sweep_reference


class YBCausalMixer(StreamingMixer):
    """A cascade of sweeps of the rotation gate of Khilar (2026), per channel.

    A sweep carries one number `h` along the sequence, and rotates it with each token `x`:

        (h, y) = (h cos t + x sin t, x cos t - h sin t)

    The output and the final state together have the energy of the input, and sweeps commute.

    >>> mixer, x = YBCausalMixer(), jnp.ones((4, 1))
    >>> y, variables = jax.jit(mixer.init_with_output)(jax.random.key(0), x)
    >>> rest = mixer.apply(variables, x, method="remainder")
    >>> round(float((y**2).sum() + (rest**2).sum()), 4)
    4.0

    Attributes:
        num_sweeps: sweeps per channel, each with one number of state.
        min_angle, max_angle: initial angles are log-uniform between these. An angle `t`
            remembers about `2 / t**2` tokens, and `pi / 2` is a delay of exactly one.
        resonant: give each sweep a second number of state and a learned frequency.
    """

    num_sweeps: int = 4
    min_angle: float = 0.05
    max_angle: float = math.pi / 2
    resonant: bool = False
    causal: bool = fixed(True)

    def __post_init__(self) -> None:
        if not self.causal:
            raise UsageError("yb_causal cannot look ahead. Use yb, or set causal=True.")
        super().__post_init__()

    @property
    def guarantees(self) -> Guarantee:
        return super().guarantees | Guarantee.LOSSLESS

    def remainder(self, x: Tokens) -> jax.Array:
        return self.stream(x, self.start(x))[1]

    def mix_chunk(self, x: Tokens, state: jax.Array, mask: Mask | None) -> tuple[Tokens, jax.Array]:
        sweeps = self._sweeps(x.shape[-1])
        if x.shape[-2] < CHUNK:
            return sweep_reference(x, state, sweeps, mask)
        return sweep(x, state, sweeps, self.once_per_step(lambda: chunk_monodromy(sweeps)), mask)

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> jax.Array:
        size = self.num_sweeps * (2 if self.resonant else 1)
        return jnp.zeros((*batch_shape, size, channels), self.wide_dtype)

    @nn.compact
    def _sweeps(self, channels: int) -> Sweeps:
        require_positive(
            num_sweeps=self.num_sweeps, min_angle=self.min_angle, max_angle=self.max_angle
        )

        def angles(name: str) -> jax.Array:
            init = initializers.log_of_log_uniform(self.min_angle, self.max_angle)
            return jnp.exp(self.weight(name, init, (self.num_sweeps, channels), "no_decay"))

        return Sweeps(angles("log_angle"), angles("log_resonance") if self.resonant else None)
