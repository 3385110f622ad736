"""Causal, lossless mixing: auxiliary modes swept along the sequence through the rotation gate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from yb_jax.ops.arrays import Mask, Matrix, Tokens, align, by_example, take_tokens, widen
from yb_jax.ops.precision import exact

CHUNK = 32


class Sweeps(NamedTuple):
    """A cascade of sweeps. Both fields are `(sweeps, channels)`.

    Each sweep carries a mode `h` and does `(h, y) = (cos h + sin x, -sin h + cos x)` at every
    token. With `resonance`, it carries a second mode, which `h` first turns into by that angle.
    """

    angle: jax.Array
    resonance: jax.Array | None = None

    @property
    def state_size(self) -> int:
        return len(self.angle) * (1 if self.resonance is None else 2)


def sweep_reference(
    x: Tokens, state: jax.Array, sweeps: Sweeps, mask: Mask | None = None
) -> tuple[Tokens, jax.Array]:
    """Runs the cascade token by token from `state`, of shape `(..., state_size, channels)`.

    Where `mask` is false, the state rests.
    """
    count = len(sweeps.angle)

    def advance(modes: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
        token, real = inputs
        carried, hidden = modes[..., :count, :], modes[..., count:, :]
        if sweeps.resonance is not None:
            carried, hidden = _gate(carried, hidden, sweeps.resonance)
        updated = []
        for index in range(count):
            mode, token = _gate(carried[..., index, :], token, sweeps.angle[index])
            updated.append(mode[..., None, :])
        later = jnp.concatenate([*updated, hidden], axis=-2)
        return later if real is None else jnp.where(by_example(real, modes), later, modes), token

    h = widen(x)
    inputs = jnp.moveaxis(h, -2, 0), None if mask is None else jnp.moveaxis(mask, -1, 0)
    state, y = jax.lax.scan(advance, state.astype(h.dtype), inputs)
    return jnp.moveaxis(y, 0, -2).astype(x.dtype), state


def chunk_monodromy(sweeps: Sweeps) -> Matrix:
    """The orthogonal map from (a chunk of tokens, state) to (its outputs, state), per channel."""
    size, channels = CHUNK + sweeps.state_size, sweeps.angle.shape[1]
    basis = jnp.eye(size, dtype=widen(sweeps.angle).dtype)[..., None]
    basis = jnp.broadcast_to(basis, (size, size, channels))
    images = sweep_reference(basis[:, :CHUNK], basis[:, CHUNK:], sweeps)
    return jnp.concatenate(images, axis=1).transpose(2, 0, 1)  # (channels, inputs, outputs)


def sweep(
    x: Tokens,
    state: jax.Array,
    sweeps: Sweeps,
    monodromy: Matrix | None = None,
    mask: Mask | None = None,
) -> tuple[Tokens, jax.Array]:
    """`(h, y) = (cos h + sin x, -sin h + cos x)` at each token, for each sweep of a cascade.

    `|y|^2 + |final state|^2 = |x|^2 + |state|^2`. It takes matmuls inside chunks, and a log-depth
    scan between them. Unlike a convolution by FFT, not even rounding carries anything backwards.

    Args:
        x: `(..., length, channels)`.
        state: `(..., sweeps.state_size, channels)`.
        sweeps: the angles.
        monodromy: `chunk_monodromy(sweeps)`, if it is at hand.
        mask: may mark padding at the end.

    Returns:
        An array like `x`, and the state after the last real token.
    """
    *batch, length, channels = x.shape
    chunks = length // CHUNK
    if chunks == 0:
        return sweep_reference(x, state, sweeps, mask)
    matrix = chunk_monodromy(sweeps) if monodromy is None else monodromy
    whole = widen(x[..., : chunks * CHUNK, :]).reshape(*batch, chunks, CHUNK, channels)
    driven = _times(jnp.moveaxis(whole, -1, 0), matrix[:, :CHUNK])

    # Entry t starts as what enters the state just before chunk t, and ends as that state.
    initial = jnp.moveaxis(state, -1, 0)[..., None, :].astype(driven.dtype)
    states = jnp.concatenate([initial, driven[..., CHUNK:]], axis=-2)
    carry, reach = matrix[:, CHUNK:, CHUNK:], 1
    while reach <= chunks:
        arriving = _times(states[..., :-reach, :], carry)
        states += jnp.pad(arriving, [(0, 0)] * (states.ndim - 2) + [(reach, 0), (0, 0)])
        carry, reach = _times(carry, carry), 2 * reach

    y = driven[..., :CHUNK] + _times(states[..., :-1, :], matrix[:, CHUNK:, :CHUNK])
    y = jnp.moveaxis(y, 0, -1).reshape(*batch, chunks * CHUNK, channels).astype(x.dtype)
    states = jnp.moveaxis(states, 0, -1)
    state = states[..., -1, :, :]
    if chunks * CHUNK < length:
        tail, state = sweep_reference(x[..., chunks * CHUNK :, :], state, sweeps)
        y = jnp.concatenate([y, tail], axis=-2)
    return y, state if mask is None else _state_after(mask.sum(-1), x, states, sweeps)


def _state_after(count: jax.Array, x: Tokens, states: jax.Array, sweeps: Sweeps) -> jax.Array:
    """Repeats the chunk in which each example ends, from the state in `states` that entered it."""
    chunk = count // CHUNK
    state = jnp.take_along_axis(states, by_example(chunk, states), axis=-3)[..., 0, :, :]
    positions = CHUNK * chunk[..., None] + align(jnp.arange(CHUNK), chunk[..., None])
    tokens = take_tokens(x, jnp.minimum(positions, x.shape[-2] - 1))
    return sweep_reference(tokens, state, sweeps, positions < count[..., None])[1]


def _gate(a: jax.Array, b: jax.Array, angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    angle = align(angle.astype(a.dtype), a)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return cos * a + sin * b, cos * b - sin * a


def _times(rows: jax.Array, matrices: jax.Array) -> jax.Array:
    return jnp.einsum("c...i,cio->c...o", rows, matrices, precision=exact())
