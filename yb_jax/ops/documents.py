"""Where packed documents begin and end, and channels that read them backwards.

`starts` is `(..., length)`, and true on each token that begins a document.
"""

import jax
import jax.numpy as jnp

from yb_jax.ops.arrays import Mask, align


def ends_of(starts: Mask) -> Mask:
    """True where the next token begins a document: where one begins, when read backwards."""
    return jnp.concatenate([starts[..., 1:], jnp.zeros_like(starts[..., :1])], axis=-1)


def first_places(starts: Mask, before: int | jax.Array = 0) -> jax.Array:
    """Where each token's document begins. One that is under way began at `before`."""
    places = align(jnp.arange(starts.shape[-1], dtype=jnp.int32), starts)
    return jax.lax.cummax(jnp.where(starts, places, before), starts.ndim - 1)


def last_places(starts: Mask) -> jax.Array:
    """Where each token's document ends."""
    return starts.shape[-1] - 1 - jnp.flip(first_places(jnp.flip(ends_of(starts), -1)), -1)


def oriented(x: jax.Array, backward: int, token_axis: int = -2) -> jax.Array:
    """Reverses the tokens in the last `backward` places of the next axis. It is its own inverse."""
    if not backward:
        return x
    ahead, behind = jnp.split(x, [x.shape[token_axis + 1] - backward], axis=token_axis + 1)
    return jnp.concatenate([ahead, jnp.flip(behind, token_axis)], axis=token_axis + 1)
