"""A lossless mixer that routes by content."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError, require_positive
from yb_jax.layers import initializers
from yb_jax.layers.base import masked
from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.selective import Memory, SelectiveMixer, join_heads, split_heads
from yb_jax.ops.arrays import Mask, Tokens, widen
from yb_jax.ops.cpu import flat_dot
from yb_jax.ops.keyed_sweeps import sweep_by_angle
from yb_jax.ops.pointwise import unit_length

# Slows the gate's weights under Adam: a token that early noise pushes below the threshold gets no
# gradient to come back by.
_GATE = 0.25
_LARGEST_LOG = 15.0  # Such a key already reflects, to the last digit of float32.


class YBSelectiveMixer(SelectiveMixer):
    """A keyed sweep over each head of the input, whose keys are computed from that input.

        u = (x - S^T k) / (1 + |k|^2)        S = S + 2 k u^T        y = 2 u - x

    A key's direction is `SiLU(convolution(W x))`, normalised, and its length is
    `max(exp(w x / 4 + b) - threshold, 0)`. With any options and parameters, the output and the
    final `memory` together have the energy of the input. The map is not linear, and its Jacobian is
    not orthogonal. It joins the sweep of Khilar (2026) and the delta rule of Schlag et al. (2021).

    >>> mixer, x = YBSelectiveMixer(), jax.random.normal(jax.random.key(0), (20, 8))
    >>> y, variables = jax.jit(mixer.init_with_output)(jax.random.key(1), x)
    >>> rest = mixer.apply(variables, x, method="remainder")
    >>> bool(jnp.isclose((y**2).sum() + (rest**2).sum(), (x**2).sum()))
    True

    Attributes:
        num_heads: must divide the channel count. Each head's state is a square matrix.
        threshold: lets a key be exactly zero, so that a token can leave the memory untouched.
            With 0, filler tokens slowly wear the memory away beyond the training length.
        min_magnitude, max_magnitude: the heads' initial key lengths are log-spaced between these.
            A length `m` is a rotation by `2 arctan m`.
        causal: look back only, and allow streaming. Otherwise half the heads run backwards.
    """

    num_heads: int = 4
    threshold: float = 0.1
    min_magnitude: float = 0.15
    max_magnitude: float = 0.6
    causal: bool = False

    @property
    def guarantees(self) -> Guarantee:
        return super().guarantees | Guarantee.LOSSLESS

    def remainder(self, x: Tokens) -> jax.Array:
        return self.mix_chunk(x, self.start(x), None)[1].memory

    def angles(self, x: Tokens) -> Tokens:
        """Each token's rotation in each head: at 0 it passes, at pi / 2 it swaps with the state."""
        return 2 * jnp.arctan(self._keys(x, self.start(x).recent, None)[1])

    def mix_chunk(self, x: Tokens, state: Memory, mask: Mask | None) -> tuple[Tokens, Memory]:
        heads = self.num_heads
        direction, magnitude, recent = self._keys(x, state.recent, mask)
        magnitude = split_heads(self.oriented(magnitude, heads), heads)
        key = unit_length(split_heads(direction, heads)) * magnitude
        # From the key itself, so that energy is conserved where a direction is too short to norm.
        cosine = jax.lax.rsqrt(1 + jnp.square(key).sum(-1, keepdims=True))
        value = split_heads(self.oriented(widen(x), heads), heads)
        y, memory = sweep_by_angle(key * cosine, cosine, value, state.memory)
        return self.oriented(join_heads(y), heads), Memory(memory, recent)

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> Memory:
        size = self.head_size(channels, self.num_heads)
        return self.zeros(batch_shape, (self.num_heads, size, size), channels)

    @nn.compact
    def _keys(self, x: Tokens, recent: Tokens, mask: Mask | None) -> tuple[Tokens, Tokens, Tokens]:
        """The directions in each head's own order, the lengths in the tokens', and `recent`."""
        require_positive(min_magnitude=self.min_magnitude, max_magnitude=self.max_magnitude)
        if self.threshold < 0:
            raise UsageError(f"threshold must not be negative, not {self.threshold}.")
        heads, channels = self.num_heads, x.shape[-1]
        key = self.project("key", x, channels, nn.initializers.lecun_normal())
        key, recent = self.convolve(self.oriented(key, heads), recent, mask)

        spread = np.geomspace(self.min_magnitude, self.max_magnitude, heads)
        # Each half of the heads, and so each direction, gets short keys and long ones.
        start = np.log(np.concatenate([spread[::2], spread[1::2]]) + self.threshold)
        weights = self.weight("gate", nn.initializers.normal(0.2), (channels, heads), "no_decay")
        log = self.bias("gate_bias", flat_dot(widen(x), _GATE * weights), initializers.fixed(start))
        magnitude = nn.relu(jnp.exp(jnp.minimum(log, _LARGEST_LOG)) - self.threshold)
        return nn.silu(key), masked(magnitude, mask), recent
