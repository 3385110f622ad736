"""A matrix that tokens write to under their keys: the keyed sweep, the delta rule and Mamba-2.

For each token, with key `k`, value `v`, query `q`, log decay `g` and rate `b`:

    S = exp(g) S        u = b (v - S^T k)        S = S + k u^T        output = S^T q

Without a rate, `u = v`. Without a query, the output is `u`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.ops.arrays import align, matmul
from yb_jax.ops.platform import target
from yb_jax.ops.triangular import solve_unit_lower, unit_lower_inverse


class Writes(NamedTuple):
    """What each token brings, as `(..., length, size)`. The last two have a size of one.

    All have one rank, and broadcast against the value, so that heads can share keys and queries.
    """

    key: jax.Array
    value: jax.Array
    query: jax.Array | None = None
    log_decay: jax.Array | None = None
    rate: jax.Array | None = None


def remember(writes: Writes, state: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The outputs and the final state, from `state` of shape `(..., key_size, value_size)`."""
    length, (key_size, value_size) = writes.value.shape[-2], state.shape[-2:]
    state = state.astype(jnp.result_type(state, *jax.tree.leaves(writes)))
    chunk = target().memory_chunk(key_size, value_size, solves=writes.rate is not None)
    if 1 in (chunk, length):
        return remember_reference(writes, state)
    return remember_in_chunks(writes, state, chunk)


def remember_reference(writes: Writes, state: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`remember`, token by token."""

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


def remember_in_chunks(writes: Writes, state: jax.Array, chunk: int) -> tuple[jax.Array, jax.Array]:
    """`remember` as matmuls within chunks of at most `chunk` tokens, and a scan between them.

    The backward pass keeps one state for each chunk, so memory is linear in the length.
    """
    length = writes.value.shape[-2]
    count = -(-length // chunk)
    chunk = -(-length // count)

    def split(a: jax.Array) -> jax.Array:  # A token of zeros leaves the state alone.
        a = jnp.pad(a, [(0, 0)] * (a.ndim - 2) + [(0, count * chunk - length), (0, 0)])
        return jnp.moveaxis(a.reshape(*a.shape[:-2], count, chunk, a.shape[-1]), -3, 0)

    chunks = jax.tree.map(split, writes)
    # An accelerator is best given all chunks at once. A CPU keeps one chunk in its cache.
    ahead = None if target().platform == "cpu" else _couplings(chunks)

    def advance(memory: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
        return _through_chunk(memory, inputs[0], inputs[1] or _couplings(inputs[0]))

    state, outputs = jax.lax.scan(advance, state, (chunks, ahead))
    outputs = jnp.moveaxis(outputs, 0, -3)
    return outputs.reshape(*outputs.shape[:-3], -1, outputs.shape[-1])[..., :length, :], state


class _Couplings(NamedTuple):
    """How the tokens of a chunk act on one another, whatever the state."""

    elapsed: Any  # The running sum of the log decay.
    overlap: Any  # Strictly lower: what each write takes from those before it.
    inverse: Any  # Of the identity plus `overlap`.
    reading: Any  # Lower: what each query reads of the writes so far.


def _couplings(chunk: Writes) -> _Couplings:
    size = chunk.key.shape[-2]
    lower, strictly = (
        align(jnp.asarray(np.tri(size, k=k, dtype=bool)), chunk.key) for k in (0, -1)
    )
    fading: Any = lower
    elapsed = overlap = inverse = reading = None
    if chunk.log_decay is not None:
        elapsed = jnp.where(lower, chunk.log_decay.mT, 0).sum(-1, keepdims=True)
        fading = jnp.exp(jnp.where(lower, elapsed - elapsed.mT, -jnp.inf))
    if chunk.rate is not None:
        overlap = jnp.where(strictly, chunk.rate * fading * matmul(chunk.key, chunk.key.mT), 0)
        inverse = unit_lower_inverse(overlap)
    if chunk.query is not None:
        reading = fading * matmul(chunk.query, chunk.key.mT)
    return _Couplings(elapsed, overlap, inverse, reading)


def _through_chunk(
    memory: jax.Array, chunk: Writes, couplings: _Couplings
) -> tuple[jax.Array, jax.Array]:
    elapsed = couplings.elapsed

    def recalled(probe: jax.Array) -> jax.Array:
        found = matmul(probe, memory)
        return found if elapsed is None else jnp.exp(elapsed) * found

    output = written = chunk.value
    if chunk.rate is not None:
        surprise = chunk.rate * (written - recalled(chunk.key))
        output = written = solve_unit_lower(couplings.overlap, couplings.inverse, surprise)
    if chunk.query is not None:
        output = recalled(chunk.query) + matmul(couplings.reading, written)
    if elapsed is not None:
        total = elapsed[..., -1:, :]
        memory, written = jnp.exp(total) * memory, jnp.exp(total - elapsed) * written
    return memory + matmul(chunk.key.mT, written), output
