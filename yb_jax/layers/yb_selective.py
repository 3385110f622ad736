"""A lossless mixer that routes by content."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.layers import keys
from yb_jax.layers.base import checked_mask
from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.parts import Convolution, Memory, ScanOptions, head_size, project
from yb_jax.layers.selective import SelectiveMixer
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.precision import matmuls_at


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
    min_magnitude: float = keys.FIRST_LENGTHS[0]
    max_magnitude: float = keys.FIRST_LENGTHS[1]
    causal: bool = False

    @property
    def guarantees(self) -> Guarantee:
        return super().guarantees | Guarantee.LOSSLESS

    def remainder(self, x: Tokens) -> jax.Array:
        checked_mask(x, None)
        with matmuls_at(self.precision):
            return self.mix_chunk(x, self.start(x), None)[1].memory

    def angles(self, x: Tokens) -> Tokens:
        """Each token's rotation in each head: at 0 it passes, at pi / 2 it swaps with the state."""
        checked_mask(x, None)
        with matmuls_at(self.precision):
            return 2 * jnp.arctan(
                self._keys(x, self.start(x).recent, self.scan_options(x, None, None))[1]
            )

    def mix_chunk(
        self, x: Tokens, state: Memory, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, Memory]:
        scan = self.scan_options(x, mask, starts)
        direction, length, recent = self._keys(x, state.recent, scan)
        y, memory = keys.swept(x, (direction, length), state.memory, scan)
        return y, Memory(memory, recent)

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> Memory:
        size = head_size(self, channels, self.num_heads)
        return Memory.empty(batch_shape, (self.num_heads, size, size), channels, self.wide_dtype)

    @nn.compact
    def _keys(self, x: Tokens, recent: Tokens, scan: ScanOptions) -> tuple[Tokens, Tokens, Tokens]:
        """The keys' directions and lengths, and `recent`."""
        key = project(self, "key", x, x.shape[-1], nn.initializers.lecun_normal())
        direction, recent = Convolution()(self, key, recent, scan, self.num_heads)
        start = self.min_magnitude, self.max_magnitude
        return direction, keys.key_lengths(self, x, self.num_heads, self.threshold, start), recent
