"""A mixer whose state is the circuit itself."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_whole
from yb_jax.layers.base import masked
from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.parts import biased, by_head, joined, project
from yb_jax.layers.selective import SelectiveMixer
from yb_jax.ops import frames
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.documents import both_ways

_FIRST_TURN = 0.3  # How far a token's second mirror starts from its first.


class YBFrameMixer(SelectiveMixer):
    """Each head carries an orthogonal matrix, which a token turns and then leaves through:

        R = G(x) R        y = R^T x

    `G` is `turns` plane rotations, each the product of two reflections, whose mirrors come from
    one dense layer. Nothing is written and nothing decays, so `R` can follow a group for ever, and
    can forget nothing. For any parameters, each token keeps its norm.

    >>> mixer, x = YBFrameMixer(), jax.random.normal(jax.random.key(0), (20, 8))
    >>> y, _ = jax.jit(mixer.init_with_output)(jax.random.key(1), x)
    >>> bool(jnp.allclose((y**2).sum(-1), (x**2).sum(-1), rtol=1e-4))
    True

    Attributes:
        wires: the channels of a head. It must divide the channel count.
        turns: the rotations that a token makes. Half the wires reach every rotation.
        causal: look back only, and allow streaming. Otherwise half the heads run backwards.
    """

    wires: int = 4
    turns: int = 2
    causal: bool = False

    @property
    def guarantees(self) -> Guarantee:
        return super().guarantees | Guarantee.KEEPS_NORMS

    @nn.compact
    def mix_chunk(
        self, x: Tokens, state: jax.Array, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, jax.Array]:
        scan = self.scan_options(x, mask, starts)
        *tokens, channels = x.shape
        wires, heads = state.shape[-2:]
        raw = project(self, "mirrors", x, 2 * self.turns * channels, nn.initializers.lecun_normal())
        raw = masked(biased(self, "mirrors_bias", raw), mask)
        first, turn = jnp.unstack(raw.reshape(*tokens, self.turns, 2, wires, heads), axis=-3)
        square = frames.over_wires(jnp.square(first))[..., None, :]
        first *= jax.lax.rsqrt(square + frames.SHORTEST)
        mirrors = jnp.stack([first, first + _FIRST_TURN * wires**-0.5 * turn], axis=-3)

        def run(inputs: Any, state: jax.Array, starts: Mask | None) -> frames.Turned:
            return frames.through_frames(inputs[0], inputs[1], state, starts, scan.backend)

        inputs = mirrors.reshape(*tokens, 2 * self.turns, wires, heads), by_head(x, wires)
        y, state = both_ways(run, inputs, state, starts, scan.backward(heads), (x.ndim - 2, -1))
        return joined(y), state

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> jax.Array:
        require_whole(2, wires=self.wires)
        require_whole(1, turns=self.turns)
        heads, rest = divmod(channels, self.wires)
        if rest or (heads == 1 and not self.causal):
            raise UsageError(
                f"wires={self.wires} must divide the {channels} channels, and to run both ways"
                " into two heads or more. Change the option wires, or the width."
            )
        return frames.identity(batch_shape, self.wires, heads, self.wide_dtype)
