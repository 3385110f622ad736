"""The control for reach."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.layers import initializers
from yb_jax.layers.selective import TAPS, SelectiveMixer
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.pointwise import rms_normalize


class GatedConvMixer(SelectiveMixer):
    """Mamba-2's layer without its recurrence, so that a token sees only three neighbours:

        y = W_o RMSNorm(SiLU(convolution(W_x x) + b) SiLU(W_z x))

    The inner width is twice the input's. A task on which no mixer beats it does not test reach.

    >>> mixer, x = GatedConvMixer(causal=True), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        causal: look back only, and allow streaming. Otherwise half the channels look ahead.
    """

    causal: bool = False

    @property
    def scans(self) -> bool:
        return False

    @nn.compact
    def mix_chunk(self, x: Tokens, state: jax.Array, mask: Mask | None) -> tuple[Tokens, jax.Array]:
        inner = 2 * x.shape[-1]
        mixed, recent = self.convolve(self.oriented(self.project("into", x, inner), 2), state, mask)
        mixed = self.bias("taps_bias", mixed, initializers.uniform_between(-0.5, 0.5))
        gated = self.oriented(nn.silu(mixed), 2) * nn.silu(self.project("gate", x, inner))
        scale = self.weight("scale", nn.initializers.ones, (inner,), "no_decay")
        return self.project("out", rms_normalize(gated, scale).astype(x.dtype), x.shape[-1]), recent

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> jax.Array:
        return jnp.zeros((*batch_shape, TAPS - 1, 2 * channels), self.wide_dtype)
