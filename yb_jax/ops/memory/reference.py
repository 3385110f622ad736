"""The definition of the matrix memory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Writes(NamedTuple):
    """What each token brings, as `(..., length, size)`. The last two have a size of one.

    All have one rank, and broadcast against the value, so that heads can share keys and queries.
    """

    key: jax.Array
    value: jax.Array
    query: jax.Array | None = None
    log_decay: jax.Array | None = None
    rate: jax.Array | None = None


def token_by_token(writes: Writes, state: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`write_and_read`, token by token."""

    def advance(memory: jax.Array, token: Writes) -> tuple[jax.Array, jax.Array]:
        if token.log_decay is not None:
            memory *= jnp.exp(token.log_decay)[..., None]
        written = token.value
        if token.rate is not None:
            written = token.rate * (written - (token.key[..., None] * memory).sum(-2))
        memory += token.key[..., None] * written[..., None, :]
        return memory, written if token.query is None else (token.query[..., None] * memory).sum(-2)

    tokens = jax.tree.map(lambda a: jnp.moveaxis(a, -2, 0), writes)
    state, outputs = jax.lax.scan(advance, state, tokens)
    return jnp.moveaxis(outputs, 0, -2), state
