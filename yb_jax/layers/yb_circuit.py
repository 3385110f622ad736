"""A circuit of gates that conserve energy, which mixes neighbours and routes by content."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_whole
from yb_jax.layers import keys
from yb_jax.layers.base import checked_mask
from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.parts import Convolution, ScanOptions, head_size, project
from yb_jax.layers.selective import SelectiveMixer
from yb_jax.ops import gates
from yb_jax.ops.arrays import Mask, Tokens, real_count, widen
from yb_jax.ops.cpu import flat_dot
from yb_jax.ops.precision import matmuls_at
from yb_jax.ops.products import Products
from yb_jax.ops.short_convolution import TAPS, recent_inputs

# Of the keys' lengths. With a lower one, blanks keep short keys, which wear the memory away on
# sequences longer than those of training.
_THRESHOLD = 0.3


class _State(NamedTuple):
    """The sweep's memory, and the recent inputs of the delay and of the two convolutions."""

    memory: jax.Array
    delayed: jax.Array
    steering: jax.Array


class YBCircuitMixer(SelectiveMixer):
    """Five stages, none of which can add energy. One projection `u = W x` steers two of them:

        enter   h = Q x                 Q has orthonormal columns, and n = `expand` * width rows
        delay   the quarters of the channels wait 0, 1, 2 and 3 tokens
        turn    channel i rotates with channel i + n/2 by 2 arctan(convolution(u))
        sweep   the later n/2 channels take the keyed sweep, with keys along SiLU(convolution(u))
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
        num_heads: of the sweep. It must divide n/2, which by default is the width.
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
        parts = (
            state.memory,
            gates.waiting(state.delayed),
            *([discarded] if self.expand > 1 else []),
        )
        return jnp.concatenate([jax.lax.collapse(part, x.ndim - 2) for part in parts], axis=-1)

    def mix_chunk(
        self, x: Tokens, state: _State, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, _State]:
        return self._circuit(x, state, mask, starts)[:2]

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> _State:
        require_whole(1, expand=self.expand)
        if (inner := self.expand * channels) % 2:
            raise UsageError(f"yb_circuit turns pairs of channels, and has {inner}. Raise expand.")
        size = head_size(self, inner // 2, self.num_heads)
        shapes = (self.num_heads, size, size), (TAPS - 1, inner), (TAPS - 1, inner // 2)
        return _State(*(jnp.zeros((*batch_shape, *shape), self.wide_dtype) for shape in shapes))

    @nn.compact
    def _circuit(
        self, x: Tokens, state: _State, mask: Mask | None, starts: Mask | None
    ) -> tuple[Tokens, _State, Tokens]:
        """The output, the state, and the part of the last stage that the output leaves out."""
        scan = self.scan_options(x, mask, starts)
        inner = self.expand * x.shape[-1]
        heads = self.num_heads
        u = project(self, "steer", x, inner // 2, nn.initializers.lecun_normal())
        turning = Convolution("turn_taps", nn.initializers.normal(0.3), silu=False)
        tangent, steering = turning(self, u, state.steering, scan, 1)
        direction, _ = Convolution("key_taps")(self, u, state.steering, scan, heads)
        key = direction, keys.key_lengths(self, x, heads, _THRESHOLD)

        (enter, leave), times = self._isometries(inner, x.shape[-1]), Products.guarded(x.dtype)
        entered = flat_dot(widen(x), enter.T, times=times)
        h = self._delay(entered, state.delayed, starts)
        h = self._turn(h, tangent)
        h, memory = self._sweep(h, key, state.memory, scan)
        y = flat_dot(h, leave, times=times)

        delayed = recent_inputs(entered, state.delayed, real_count(x, mask), starts)
        discarded = h - flat_dot(y, leave.T, times=times)
        return y, _State(memory, delayed, steering), discarded

    @nn.nowrap
    def _isometries(self, rows: int, columns: int) -> jax.Array:
        init = nn.initializers.normal(rows**-0.5)
        frames = self.weight("frames", init, (2, rows, columns), "weight")
        return self.once_per_step(lambda: gates.isometry(frames))

    @nn.nowrap
    def _delay(self, h: Tokens, recent: Tokens, starts: Mask | None) -> Tokens:
        return gates.delay(h, recent, starts=starts, backend=self.kernel)

    @nn.nowrap
    def _turn(self, h: Tokens, tangent: Tokens) -> Tokens:
        return gates.turn(h, tangent)

    @nn.nowrap
    def _sweep(
        self, h: Tokens, key: tuple[Tokens, Tokens], memory: jax.Array, scan: ScanOptions
    ) -> tuple[Tokens, jax.Array]:
        passing, value = jnp.split(h, 2, axis=-1)
        recalled, memory = keys.swept(value, key, memory, scan)
        return jnp.concatenate([passing, recalled], axis=-1), memory
