"""A matrix that tokens write to under their keys: the keyed sweep, the delta rule and Mamba-2.

For each token, with key `k`, value `v`, query `q`, log decay `g` and rate `b`:

    S = exp(g) S        u = b (v - S^T k)        S = S + k u^T        output = S^T q

Without a rate, `u = v`. Without a query, the output is `u`.
"""

import jax
import jax.numpy as jnp

from yb_jax.ops.memory.chunks import in_chunks
from yb_jax.ops.memory.reference import Writes, token_by_token
from yb_jax.ops.platform import target

__all__ = ["Writes", "token_by_token", "write_and_read"]


def write_and_read(writes: Writes, state: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The outputs and the final state, from `state` of shape `(..., key_size, value_size)`."""
    length, (key_size, value_size) = writes.value.shape[-2], state.shape[-2:]
    state = state.astype(jnp.result_type(state, *jax.tree.leaves(writes)))
    chunk = target().memory_chunk(key_size, value_size, solves=writes.rate is not None)
    if 1 in (chunk, length):
        return token_by_token(writes, state)
    return in_chunks(writes, state, chunk)
