"""The control for reach."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.layers import initializers
from yb_jax.layers.parts import Convolution, normed, project
from yb_jax.layers.selective import SelectiveMixer
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.short_convolution import TAPS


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
    def mix_chunk(
        self, x: Tokens, state: jax.Array, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, jax.Array]:
        scan, inner = self.scan_options(x, mask, starts), 2 * x.shape[-1]
        convolution = Convolution(bias=initializers.uniform_between(-0.5, 0.5))
        mixed, recent = convolution(self, project(self, "into", x, inner), state, scan, heads=2)
        gated = normed(self, "scale", mixed * nn.silu(project(self, "gate", x, inner)), scan)
        return project(self, "out", gated.astype(x.dtype), x.shape[-1]), recent

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> jax.Array:
        return jnp.zeros((*batch_shape, TAPS - 1, 2 * channels), self.wide_dtype)
