"""The matrix memory as matmuls within chunks of tokens, which is what an accelerator wants."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.ops.arrays import align
from yb_jax.ops.memory.reference import Writes
from yb_jax.ops.platform import target
from yb_jax.ops.triangular import solve_unit_lower, unit_lower_inverse


def in_chunks(
    writes: Writes, state: jax.Array, fresh: jax.Array | None, chunk: int, precision: Any
) -> tuple[jax.Array, jax.Array]:
    """`token_by_token` as matmuls within chunks of at most `chunk` tokens, and a scan between them.

    The backward pass keeps one state for each chunk, so memory is linear in the length.
    """
    length = writes.value.shape[-2]
    count = -(-length // chunk)
    chunk = -(-length // count)

    def split(a: jax.Array) -> jax.Array:  # A token of zeros leaves the state alone.
        a = jnp.pad(a, [(0, 0)] * (a.ndim - 2) + [(0, count * chunk - length), (0, 0)])
        return jnp.moveaxis(a.reshape(*a.shape[:-2], count, chunk, a.shape[-1]), -3, 0)

    chunks = jax.tree.map(split, (writes, fresh))
    # An accelerator is best given all chunks at once. A CPU keeps one chunk in its cache.
    ahead = None if target().platform == "cpu" else _couplings(precision, *chunks)

    def advance(memory: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
        tokens, couplings = inputs
        couplings = couplings or _couplings(precision, *tokens)
        return _through_chunk(precision, memory, tokens[0], couplings)

    state, outputs = jax.lax.scan(advance, state, (chunks, ahead))
    outputs = jnp.moveaxis(outputs, 0, -3)
    return outputs.reshape(*outputs.shape[:-3], -1, outputs.shape[-1])[..., :length, :], state


class _Couplings(NamedTuple):
    """How the tokens of a chunk act on one another, whatever the state."""

    inherited: Any  # How much of the chunk's first state each token still meets.
    lasting: Any  # How much of each write is left at the chunk's end.
    overlap: Any  # Strictly lower: what each write takes from those before it.
    inverse: Any  # Of the identity plus `overlap`.
    reading: Any  # Lower: what each query reads of the writes so far.


def _couplings(precision: Any, chunk: Writes, fresh: jax.Array | None) -> _Couplings:
    size, matmul = chunk.key.shape[-2], functools.partial(jnp.matmul, precision=precision)
    lower, strictly = (
        align(jnp.asarray(np.tri(size, k=k, dtype=bool)), chunk.key) for k in (0, -1)
    )
    fading: Any = lower
    inherited = lasting = overlap = inverse = reading = None
    if chunk.log_decay is not None:
        elapsed = jnp.where(lower, chunk.log_decay.mT, 0).sum(-1, keepdims=True)
        fading = jnp.exp(jnp.where(lower, elapsed - elapsed.mT, -jnp.inf))
        inherited, lasting = jnp.exp(elapsed), jnp.exp(elapsed[..., -1:, :] - elapsed)
    if fresh is not None:
        document = (lower & fresh.mT).sum(-1, keepdims=True)
        fading *= document == document.mT
        inherited = (document == 0) * (True if inherited is None else inherited)
        lasting = (document == document[..., -1:, :]) * (True if lasting is None else lasting)
    if chunk.rate is not None:
        overlap = jnp.where(strictly, chunk.rate * fading * matmul(chunk.key, chunk.key.mT), 0)
        inverse = unit_lower_inverse(overlap, precision)
    if chunk.query is not None:
        reading = fading * matmul(chunk.query, chunk.key.mT)
    return _Couplings(inherited, lasting, overlap, inverse, reading)


def _through_chunk(
    precision: Any, memory: jax.Array, chunk: Writes, couplings: _Couplings
) -> tuple[jax.Array, jax.Array]:
    inherited, matmul = couplings.inherited, functools.partial(jnp.matmul, precision=precision)

    def recalled(probe: jax.Array) -> jax.Array:
        found = matmul(probe, memory)
        return found if inherited is None else inherited * found

    output = written = chunk.value
    if chunk.rate is not None:
        surprise = chunk.rate * (written - recalled(chunk.key))
        written = solve_unit_lower(couplings.overlap, couplings.inverse, surprise, precision)
        output = written
    if chunk.query is not None:
        output = recalled(chunk.query) + matmul(couplings.reading, written)
    if inherited is not None:
        memory, written = inherited[..., -1:, :] * memory, couplings.lasting * written
    return memory + matmul(chunk.key.mT, written), output
