"""The diagonal linear recurrence `h = decay * h + drive`."""

from typing import Any

import jax
import jax.numpy as jnp

from yb_jax.ops.arrays import Tokens, align, take_tokens
from yb_jax.ops.platform import target


def linear_recurrence(decay: jax.Array, drive: Tokens, state: jax.Array) -> Tokens:
    """`h` after each token, real or complex.

    Args:
        decay: `(channels,)`, or of the shape of `drive` if it varies from token to token.
        drive: `(..., length, channels)`.
        state: `(..., channels)`, the value of `h` before the first token.
    """
    dtype = jnp.result_type(decay, drive, state)
    decay, drive, state = (a.astype(dtype) for a in (decay, drive, state))
    return (_in_turn if target().platform == "cpu" else _by_halves)(decay, drive, state)


def state_after(count: jax.Array, h: Tokens, state: jax.Array) -> jax.Array:
    """Each example's `h` after `count` tokens, which is `state` if there were none."""
    last = take_tokens(h, jnp.maximum(count - 1, 0)[..., None])[..., 0, :]
    return jnp.where(count[..., None] > 0, last, state)


def _in_turn(decay: jax.Array, drive: Tokens, state: jax.Array) -> Tokens:
    """One pass over memory, which is what counts on a few cores."""

    def advance(h: jax.Array, token: Any) -> tuple[jax.Array, jax.Array]:
        h = (align(decay, h) if token[0] is None else token[0]) * h + token[1]
        return h, h

    varying = None if decay.ndim == 1 else jnp.moveaxis(decay, -2, 0)
    _, h = jax.lax.scan(advance, state, (varying, jnp.moveaxis(drive, -2, 0)))
    return jnp.moveaxis(h, 0, -2)


def _by_halves(decay: jax.Array, drive: Tokens, state: jax.Array) -> Tokens:
    """Logarithmic depth, for an accelerator."""

    def join(first: Any, second: Any) -> Any:
        return first[0] * second[0], second[0] * first[1] + second[1]

    if decay.ndim == 1:
        decay = align(jnp.broadcast_to(decay, drive.shape[-2:]), drive)
    product, driven = jax.lax.associative_scan(join, (decay, drive), axis=drive.ndim - 2)
    return driven + product * state[..., None, :]
