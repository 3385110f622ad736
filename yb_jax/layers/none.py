"""The control."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.layers.base import fixed
from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.streaming import StreamingMixer
from yb_jax.ops.arrays import Mask, Tokens


class NoMixer(StreamingMixer):
    """`y = x`: tokens never meet, which shows what the scaffold scores without mixing.

    >>> NoMixer().apply({}, jnp.array([[1.0], [2.0]])).tolist()
    [[1.0], [2.0]]
    """

    causal: bool = fixed(True)
    can_pack: ClassVar[bool] = True

    @property
    def can_stream(self) -> bool:
        return True

    @property
    def guarantees(self) -> Guarantee:
        return super().guarantees | Guarantee.ORTHOGONAL | Guarantee.KEEPS_NORMS

    @property
    def skips_masked(self) -> bool:
        return False  # It would make no difference.

    def mix_chunk(
        self, x: Tokens, state: jax.Array, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, jax.Array]:
        return x, state

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> jax.Array:
        return jnp.zeros((*batch_shape, 1), self.wide_dtype)
