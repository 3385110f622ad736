"""The matrix memory as matmuls within chunks of tokens, which is what an accelerator wants."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.ops.arrays import align
from yb_jax.ops.documents import reached_by
from yb_jax.ops.memory.reference import Writes
from yb_jax.ops.platform import target
from yb_jax.ops.products import Products
from yb_jax.ops.triangular import solve_unit_lower, unit_lower_inverse


def in_chunks(
    writes: Writes, state: jax.Array, fresh: jax.Array | None, chunk: int, times: Products
) -> tuple[jax.Array, jax.Array]:
    """`token_by_token` as matmuls within chunks of about `chunk` tokens, and a scan between them.

    The backward pass keeps one state for each chunk, so memory is linear in the length.
    """
    if fresh is None:
        return _scanned(writes, state, None, chunk, times)
    # A matmul would carry a NaN to the other documents of a chunk, since 0 times NaN is NaN.
    stored = writes._replace(query=None)
    flawed = jax.tree.map(lambda a: ~jnp.isfinite(a), (stored, state))
    stored, state = jax.tree.map(lambda bad, a: jnp.where(bad, 0, a), flawed, (stored, state))
    outputs, state = _scanned(stored._replace(query=writes.query), state, fresh, chunk, times)
    spoiling: Any = sum(bad.any(-1) for bad in jax.tree.leaves(flawed[0])) > 0
    spoiled = reached_by(spoiling, flawed[1].any((-2, -1)), fresh[..., 0])[..., None]
    return jnp.where(spoiled, jnp.nan, outputs), jnp.where(spoiled[..., -1:, :], jnp.nan, state)


def _scanned(
    writes: Writes, state: jax.Array, fresh: jax.Array | None, chunk: int, times: Products
) -> tuple[jax.Array, jax.Array]:
    length = writes.value.shape[-2]
    chunk = -(-length // -(-length // chunk))
    if _fades_by_channel(writes):
        chunk = 1 << (chunk - 1).bit_length()
    count = -(-length // chunk)

    def split(a: jax.Array) -> jax.Array:  # A token of zeros leaves the state alone.
        a = jnp.pad(a, [(0, 0)] * (a.ndim - 2) + [(0, count * chunk - length), (0, 0)])
        return jnp.moveaxis(a.reshape(*a.shape[:-2], count, chunk, a.shape[-1]), -3, 0)

    chunks = jax.tree.map(split, (writes, fresh))
    # An accelerator is best given all chunks at once. A CPU keeps one chunk in its cache.
    ahead = None if target().platform == "cpu" else _couplings(times, *chunks)

    def advance(memory: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
        tokens, couplings = inputs
        return _through_chunk(times, memory, tokens[0], couplings or _couplings(times, *tokens))

    state, outputs = jax.lax.scan(advance, state, (chunks, ahead))
    outputs = jnp.moveaxis(outputs, 0, -3)
    outputs = outputs.reshape(*outputs.shape[:-3], count * chunk, outputs.shape[-1])
    return outputs[..., :length, :], state


class _Couplings(NamedTuple):
    """How the tokens of a chunk act on one another, whatever the state."""

    inherited: Any  # How much of the chunk's first state each token still meets.
    lasting: Any  # How much of each write is left at the chunk's end.
    overlap: Any  # Strictly lower: what each write takes from those before it.
    inverse: Any  # Of the identity plus `overlap`.
    reading: Any  # Lower: what each query reads of the writes so far.


def _couplings(times: Products, chunk: Writes, fresh: jax.Array | None) -> _Couplings:
    way = _by_channel if _fades_by_channel(chunk) else _by_head
    inherited, lasting, overlap, reading = way(times, chunk, fresh)
    if overlap is None:
        return _Couplings(inherited, lasting, None, None, reading)
    overlap = jnp.where(_lower(chunk, -1), overlap, 0)
    # Its errors compound from level to level, so it never takes 16 bits.
    inverse = unit_lower_inverse(overlap, times._replace(operands=None))
    return _Couplings(inherited, lasting, overlap, inverse, reading)


def _by_head(times: Products, chunk: Writes, fresh: jax.Array | None) -> tuple[Any, ...]:
    """With at most one decay for a head, it factors out of the products of keys."""
    seen = _lower(chunk, 0)
    inherited = lasting = overlap = reading = None
    if fresh is not None:
        document = (seen & fresh.mT).sum(-1, keepdims=True)
        seen &= document == document.mT
        inherited, lasting = document == 0, seen[..., -1:, :].mT
    fading: Any = seen
    if chunk.log_decay is not None:
        elapsed = jnp.where(seen, chunk.log_decay.mT, 0).sum(-1, keepdims=True)
        fading = jnp.exp(jnp.where(seen, elapsed - elapsed.mT, -jnp.inf))
        since, until = elapsed, elapsed[..., -1:, :] - elapsed
        if inherited is not None and lasting is not None:
            since = jnp.where(inherited, since, -jnp.inf)
            until = jnp.where(lasting, until, -jnp.inf)
        inherited, lasting = jnp.exp(since), jnp.exp(until)
    if chunk.rate is not None:
        overlap = chunk.rate * fading * times(chunk.key, chunk.key.mT)
    if chunk.query is not None:
        reading = fading * times(chunk.query, chunk.key.mT)
    return inherited, lasting, overlap, reading


def _by_channel(times: Products, chunk: Writes, fresh: jax.Array | None) -> tuple[Any, ...]:
    """Joins blocks of 1, 2, 4, ... tokens in pairs.

    Between a token of the left block and one of the right, the decay is that up to the joint
    times that from it. Neither exceeds 1, so nothing overflows however strong the decay is.
    """
    assert chunk.log_decay is not None
    since = jnp.exp(chunk.log_decay)  # From the start of a token's block through that token.
    since = since if fresh is None else jnp.where(fresh, 0, since)
    until, (size, channels) = jnp.ones_like(since), since.shape[-2:]
    key = chunk.key * until
    probes = [None if chunk.rate is None else key, chunk.query]
    blocks = jax.tree.map(lambda probe: (probe * key).sum(-1)[..., None, None], probes)
    for half in (2**level for level in range((size - 1).bit_length())):

        def pairs(a: jax.Array, half: int = half) -> tuple[jax.Array, jax.Array]:
            a = a.reshape(*key.shape[:-2], size // (2 * half), 2, half, a.shape[-1])
            return a[..., 0, :, :], a[..., 1, :, :]

        def joined(block: jax.Array, probe: jax.Array, keys: jax.Array) -> jax.Array:
            (left, right), joint = pairs(block), times(pairs(probe)[1], pairs(keys)[0].mT)
            rows = [
                jnp.concatenate(row, -1) for row in ((left, jnp.zeros_like(left)), (joint, right))
            ]
            return jnp.concatenate(rows, -2)

        blocks = [
            b if p is None else joined(b, p * since, key * until)
            for b, p in zip(blocks, probes, strict=True)
        ]
        (s_left, s_right), (u_left, u_right) = pairs(since), pairs(until)
        since, until = (
            jnp.stack(both, -3).reshape(*key.shape[:-2], size, channels)
            for both in (
                (s_left, s_right * s_left[..., -1:, :]),
                (u_left * s_right[..., -1:, :], u_right),
            )
        )
    overlap, reading = jax.tree.map(lambda block: block[..., 0, :, :], blocks)
    return since, until, None if overlap is None else chunk.rate * overlap, reading


def _through_chunk(
    times: Products, memory: jax.Array, chunk: Writes, couplings: _Couplings
) -> tuple[jax.Array, jax.Array]:
    inherited, by_channel = couplings.inherited, _fades_by_channel(chunk)

    def recalled(probe: jax.Array) -> jax.Array:
        if by_channel:
            return times(inherited * probe, memory)
        return times(probe, memory) if inherited is None else inherited * times(probe, memory)

    output = written = chunk.value
    if chunk.rate is not None:
        surprise = chunk.rate * (written - recalled(chunk.key))
        output = written = solve_unit_lower(couplings.overlap, couplings.inverse, surprise, times)
    if chunk.query is not None:
        output = recalled(chunk.query) + times(couplings.reading, written)
    key = couplings.lasting * chunk.key if by_channel else chunk.key
    if inherited is not None:
        memory = inherited[..., -1, :, None] * memory
        written = written if by_channel else couplings.lasting * written
    return memory + times(key.mT, written), output


def _fades_by_channel(writes: Writes) -> bool:
    return writes.log_decay is not None and writes.log_decay.shape[-1] > 1


def _lower(chunk: Writes, diagonal: int) -> jax.Array:
    return align(jnp.asarray(np.tri(chunk.key.shape[-2], k=diagonal, dtype=bool)), chunk.key)
