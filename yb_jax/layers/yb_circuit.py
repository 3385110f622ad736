"""A circuit of gates that conserve energy, which mixes neighbours and routes by content."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_whole
from yb_jax.layers import keys
from yb_jax.layers.base import checked_mask
from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.selective import SelectiveMixer
from yb_jax.ops import gates
from yb_jax.ops.arrays import Mask, Tokens, real_count, widen
from yb_jax.ops.cpu import flat_dot
from yb_jax.ops.precision import exact, matmuls_at
from yb_jax.ops.short_convolution import TAPS, recent_inputs

_THRESHOLD, _FIRST_LENGTHS = 0.1, (0.15, 0.6)  # Of the keys, as in `yb_selective`.


class _State(NamedTuple):
    """The sweep's memory, and the recent inputs of the delay and of the two convolutions."""

    memory: jax.Array
    delayed: jax.Array
    turning: jax.Array
    keying: jax.Array


class YBCircuitMixer(SelectiveMixer):
    """Five stages, of which the input sets the angles and none can add energy:

        enter   h = Q x                 Q has orthonormal columns, and `expand` times as many rows
        delay   the quarters of the channels wait 0, 1, 2 and 3 tokens
        turn    channel i rotates with channel i + n/2 by 2 arctan(convolution(W x))
        sweep   the keyed sweep of `yb_selective`, with keys from x
        leave   y = P^T h               P is like Q

    For any parameters, the output and `remainder(x)` together have the energy of the input. With
    `expand=1` the remainder is what the state holds, and the mixer is lossless. Otherwise it also
    has what `P` discards, and the mixer only never amplifies. Its Jacobian is not orthogonal.

    >>> mixer, x = YBCircuitMixer(), jax.random.normal(jax.random.key(0), (20, 8))
    >>> y, variables = jax.jit(mixer.init_with_output)(jax.random.key(1), x)
    >>> rest = jax.jit(lambda v: mixer.apply(v, x, method="remainder"))(variables)
    >>> bool(jnp.isclose((y**2).sum() + (rest**2).sum(), (x**2).sum()))
    True

    Attributes:
        expand: the inner width over the input's.
        num_heads: of the sweep. It must divide the channel count.
        causal: look back only, and allow streaming. Otherwise half the heads sweep backwards.
    """

    expand: int = 2
    num_heads: int = 4
    causal: bool = False

    @property
    def guarantees(self) -> Guarantee:
        lossless = Guarantee.LOSSLESS if self.expand == 1 else Guarantee.NONE
        return super().guarantees | Guarantee.PASSIVE | lossless

    def remainder(self, x: Tokens) -> jax.Array:
        """`(..., numbers)`: the sweep's memory, what still waits, and what was discarded."""
        checked_mask(x, None)
        with matmuls_at(self.precision):
            _, state, discarded = self._circuit(x, self.start(x), None, None)
        parts = (state.memory, gates.waiting(state.delayed), *[discarded] * (self.expand > 1))
        return jnp.concatenate([part.reshape(*x.shape[:-2], -1) for part in parts], axis=-1)

    def mix_chunk(
        self, x: Tokens, state: _State, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, _State]:
        return self._circuit(x, state, mask, starts)[:2]

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> _State:
        require_whole(1, expand=self.expand)
        size, inner = self.head_size(channels, self.num_heads), self.expand * channels
        if inner % 2:
            raise UsageError(f"yb_circuit turns pairs of channels, and has {inner}. Raise expand.")
        recent = ((TAPS - 1, width) for width in (inner, inner // 2, channels))
        shapes = (self.num_heads, size, self.expand * size), *recent
        return _State(*(jnp.zeros((*batch_shape, *shape), self.wide_dtype) for shape in shapes))

    @nn.compact
    def _circuit(
        self, x: Tokens, state: _State, mask: Mask | None, starts: Mask | None
    ) -> tuple[Tokens, _State, Tokens]:
        """The output, the state, and the part of the last stage that the output leaves out."""
        enter, leave = self._isometries(self.expand * x.shape[-1], x.shape[-1])
        entered = flat_dot(widen(x), enter.T, precision=exact())
        h = self._delay(entered, state.delayed, starts)
        h, turning = self._turn(h, x, state.turning, mask, starts)
        h, memory, keying = self._sweep(h, x, state, mask, starts)
        y = flat_dot(h, leave, precision=exact())

        delayed = recent_inputs(entered, state.delayed, real_count(x, mask), starts)
        discarded = h - flat_dot(y, leave.T, precision=exact())
        return y, _State(memory, delayed, turning, keying), discarded

    @nn.nowrap
    def _delay(self, h: Tokens, recent: Tokens, starts: Mask | None) -> Tokens:
        return gates.delay(h, recent, starts=starts, backend=self.kernel)

    @nn.nowrap
    def _turn(
        self, h: Tokens, x: Tokens, recent: Tokens, mask: Mask | None, starts: Mask | None
    ) -> tuple[Tokens, Tokens]:
        tangent = self.project("turn", x, h.shape[-1] // 2, nn.initializers.lecun_normal())
        taps = "turn_taps", nn.initializers.normal(0.3)
        tangent, recent = self.convolve(tangent, recent, mask, starts, 1, *taps, silu=False)
        return gates.turn(h, tangent), recent

    @nn.nowrap
    def _sweep(
        self, h: Tokens, x: Tokens, state: _State, mask: Mask | None, starts: Mask | None
    ) -> tuple[Tokens, jax.Array, Tokens]:
        direction, keying = keys.key_directions(self, x, self.num_heads, state.keying, mask, starts)
        length = keys.key_lengths(self, x, self.num_heads, _THRESHOLD, _FIRST_LENGTHS)
        return *keys.swept(self, h, (direction, length), state.memory, mask, starts), keying

    @nn.nowrap
    def _isometries(self, rows: int, columns: int) -> jax.Array:
        mirrors = self.weight(
            "mirrors", nn.initializers.normal(rows**-0.5), (2, rows, columns), "no_decay"
        )
        return self.once_per_step(lambda: jax.vmap(gates.isometry)(mirrors))
