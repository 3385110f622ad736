"""The Mamba-3 baseline."""

import functools
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import require_whole
from yb_jax.layers.base import masked
from yb_jax.layers.parts import ScanOptions, by_head, head_size, joined, normed, project, step_sizes
from yb_jax.layers.selective import SelectiveMixer
from yb_jax.ops.arrays import Mask, Tokens, align, real_count
from yb_jax.ops.documents import both_ways, first_places
from yb_jax.ops.memory import Writes, write_and_read
from yb_jax.ops.recurrence import state_after

_SLOWEST_RATE = 1e-4
_TICKS = 2**24  # In a turn. Angles add as whole numbers, so no length of stream blurs them.


class _State(NamedTuple):
    """For each head. The last token's write waits until the next token says how to weigh it."""

    memory: jax.Array
    turns: jax.Array
    key: jax.Array
    value: jax.Array
    weight: jax.Array


class _Tokens(NamedTuple):
    """Arrays `(..., length, heads, size)`."""

    key: jax.Array
    value: jax.Array
    query: jax.Array
    turns: jax.Array
    log_decay: jax.Array
    own: jax.Array  # The weight of its own write.
    earlier: jax.Array  # What it adds to the weight of the write before.
    real: jax.Array


class Mamba3Mixer(SelectiveMixer):
    """Mamba-2 with rotating keys and a trapezoidal write (Lahoti et al., 2026), for each head:

        S = a S + (1 - l) step a B' v'^T + l step B v^T        y = S^T C + D v

    A prime marks the token before, `l` is a sigmoid, and `a = exp(-rate step)` has a rate that
    depends on the token. `B` and `C` are normalised and biased, and half of their channels turn in
    pairs by the running sum of `pi tanh(w x) step`. There is no convolution, and the output is
    `W (y SiLU(z))`. This is the form with a single input and output.

    >>> mixer, x = Mamba3Mixer(causal=True), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        num_heads: by default heads of about 64 channels, as published, but at least two.
        state_size: of `B` and `C`. By default the width, from 4 up to the published 128.
        causal: required. True is the published form. With False, half the heads run backwards.
    """

    num_heads: int | None = None
    state_size: int | None = None
    causal: bool | None = None

    @nn.compact
    def mix_chunk(
        self, x: Tokens, state: _State, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, _State]:
        scan, (heads, states) = self.scan_options(x, mask, starts), self._sizes(x.shape[-1])
        inner = 2 * x.shape[-1]

        def probe(name: str) -> jax.Array:
            shared = normed(self, f"{name}_scale", project(self, name, x, states), scan)
            bias = self.weight(f"{name}_bias", nn.initializers.ones, (heads, states), "no_decay")
            return shared[..., None, :] + align(bias, shared[..., None, :])

        value = by_head(project(self, "into", x, inner), heads)
        step = step_sizes(self, project(self, "step", x, heads), scan)[..., None]
        rate = jnp.maximum(nn.softplus(project(self, "rate", x, heads)), _SLOWEST_RATE)[..., None]
        blend = nn.sigmoid(project(self, "blend", x, heads))[..., None]
        turns = jnp.tanh(project(self, "angle", x, states // 4))[..., None, :] * step / 2
        real = masked(jnp.ones_like(step[..., 0]), mask)[..., None]

        weights = blend * step, (1 - blend) * step
        tokens = _Tokens(probe("key"), value, probe("query"), turns, -rate * step, *weights, real)
        run, axes = functools.partial(_recur, scan), (x.ndim - 2, x.ndim - 1)
        read, state = both_ways(run, tokens, state, starts, scan.backward(heads), axes)

        skip = self.weight("skip", nn.initializers.ones, (heads,), "no_decay")
        read = joined(read + align(skip[:, None], value) * value)
        gated = read * nn.silu(project(self, "gate", x, inner))
        return project(self, "out", gated.astype(x.dtype), x.shape[-1]), state

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> _State:
        heads, states = self._sizes(channels)
        size = 2 * channels // heads
        shapes = (states, size), (states // 4,), (states,), (size,), (1,)
        return _State(*(jnp.zeros((*batch_shape, heads, *s), self.wide_dtype) for s in shapes))

    @nn.nowrap
    def _sizes(self, channels: int) -> tuple[int, int]:
        """The number of heads, and the size of the state."""
        fitting = (n for n in range(max(1, channels // 64), 0, -1) if channels % n == 0)
        heads = 2 * next(fitting) if self.num_heads is None else self.num_heads
        states = min(max(channels, 4), 128) if self.state_size is None else self.state_size
        require_whole(4, state_size=states)
        head_size(self, 2 * channels, heads)
        return heads, states


def _recur(
    scan: ScanOptions, tokens: _Tokens, state: _State, starts: Mask | None
) -> tuple[jax.Array, _State]:
    """The memory is `S` less the latest write, so each token writes the one before it."""
    turns = _running(tokens.turns, state.turns, starts)
    key, query = (_turned(probe, turns) for probe in (tokens.key, tokens.query))

    def before(each: jax.Array, first: jax.Array) -> jax.Array:
        shifted = jnp.concatenate([first[..., None, :, :], each[..., :-1, :, :]], axis=-3)
        return shifted if starts is None else jnp.where(starts[..., None, None], 0, shifted)

    def last(each: jax.Array, first: jax.Array) -> jax.Array:
        count = real_count(joined(each), scan.mask)
        return state_after(count, joined(each), joined(first)).reshape(first.shape)

    waiting = (key, tokens.value, tokens.own)
    old_key, old_value, old_weight = map(before, waiting, state[2:])
    scale = tokens.real * jnp.exp(tokens.log_decay) * (old_weight + tokens.earlier)
    writes = Writes(old_key, old_value, query, tokens.log_decay, scale=scale)
    how = scan._replace(starts=starts).memory(heads=0)
    read, memory = write_and_read(writes, state.memory, **how)
    read += tokens.own * (query * key).sum(-1, keepdims=True) * tokens.value
    return read, _State(memory, *map(last, (turns, *waiting), state[1:]))


def _running(turns: jax.Array, first: jax.Array, starts: Mask | None) -> jax.Array:
    """Each document's running sum of turns, modulo one."""
    turns = jnp.where(jnp.isfinite(turns), turns, 0)  # Such a token spoils its own document anyway.
    each = jnp.concatenate([first[..., None, :, :], turns], axis=-3)
    fixed = jax.lax.stop_gradient(each)
    ticks = jnp.round((fixed - jnp.round(fixed)) * _TICKS).astype(jnp.int32)

    def summed(a: jax.Array) -> jax.Array:
        total = jnp.cumsum(a, axis=-3)
        if starts is None:
            return total[..., 1:, :, :]
        began = first_places(starts, -1)[..., None, None]
        earlier = jnp.take_along_axis(
            total, jnp.maximum(began, 0), axis=-3, mode="promise_in_bounds"
        )
        return total[..., 1:, :, :] - jnp.where(began < 0, 0, earlier)

    # The second term is zero, and carries the derivative.
    return (summed(ticks) % _TICKS).astype(turns.dtype) / _TICKS + summed(each - fixed)


def _turned(probe: jax.Array, turns: jax.Array) -> jax.Array:
    pairs, angle = turns.shape[-1], 2 * jnp.pi * turns
    a, b, rest = jnp.split(probe, [pairs, 2 * pairs], axis=-1)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.concatenate([cos * a - sin * b, sin * a + cos * b, rest], axis=-1)
