"""Softmax attention in memory linear in the length, and rotary positions.

Queries, keys and values are `(..., heads, length, head_size)`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from yb_jax.ops.arrays import Mask, accumulated_angle, align, by_example, widen
from yb_jax.ops.platform import target

_QUERY_BLOCK = 128
_MASKED = -1e30  # Finite, so that a row with no visible key gives no NaN.


def rotary(x: jax.Array, start: int | jax.Array = 0) -> jax.Array:
    """Turns pairs of features by angles that grow with position, counted from `start`."""
    pairs, dtype = x.shape[-1] // 2, widen(x).dtype
    turns = 10_000.0 ** (-jnp.arange(pairs, dtype=dtype) / max(pairs, 1)) / (2 * jnp.pi)
    angle = accumulated_angle(align(turns, x), _positions(start, x).astype(dtype))
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    a, b, single = x[..., :pairs], x[..., pairs : 2 * pairs], x[..., 2 * pairs :]
    return jnp.concatenate([cos * a - sin * b, sin * a + cos * b, single], -1).astype(x.dtype)


def attention_reference(
    query: jax.Array,
    key: jax.Array,
    value: jax.Array,
    mask: Mask | None = None,
    causal: bool = False,
    start: int | jax.Array = 0,
) -> jax.Array:
    """`attention`, with all the scores at once."""
    positions = _positions(start, query) if causal else None
    scores = _scores(query * query.shape[-1] ** -0.5, key, mask, positions)
    return _weigh(jax.nn.softmax(scores), value).astype(query.dtype)


def attention(
    query: jax.Array,
    key: jax.Array,
    value: jax.Array,
    mask: Mask | None = None,
    causal: bool = False,
    start: int | jax.Array = 0,
) -> jax.Array:
    """`softmax(q k / sqrt(head_size)) v`, a block of queries at a time in both passes.

    Args:
        query, key, value: `(..., heads, length, head_size)`.
        mask: `(..., keys)`, true on the keys that may be seen.
        causal: whether query `i` sees only keys up to `start + i`.
        start: the position of the first query among the keys: one number, or one an example.
    """
    if mask is None and query.shape == key.shape and _has_fused_kernel(query):
        return fused_attention(query, key, value, causal, implementation="cudnn")
    positions = _positions(start, query) if causal else None
    out, _ = _blockwise(query * query.shape[-1] ** -0.5, key, value, mask, positions)
    return out.astype(query.dtype)


def fused_attention(
    query: jax.Array, key: jax.Array, value: jax.Array, causal: bool, implementation: Any
) -> jax.Array:
    """Unmasked self-attention through `jax.nn.dot_product_attention`."""
    q, k, v = (x.reshape(-1, *x.shape[-3:]).swapaxes(1, 2) for x in (query, key, value))
    out = jax.nn.dot_product_attention(q, k, v, is_causal=causal, implementation=implementation)
    return out.swapaxes(1, 2).reshape(query.shape)


def _has_fused_kernel(query: jax.Array) -> bool:
    """cuDNN's kernel needs 16-bit floats and a regular shape."""
    length, head_size = query.shape[-2:]
    regular = head_size % 8 == 0 and head_size <= 128 and length % 2 == 0
    return target().has_fused_attention and query.dtype.itemsize == 2 and regular


def _positions(start: int | jax.Array, x: jax.Array) -> jax.Array:
    """Each token's position, shaped to broadcast against `x`."""
    return by_example(jnp.asarray(start), x) + align(jnp.arange(x.shape[-2])[:, None], x)


def _products(rows: jax.Array, columns: jax.Array) -> jax.Array:
    dtype = widen(columns).dtype
    return jnp.einsum("...ld,...md->...lm", rows, columns, preferred_element_type=dtype)


def _weigh(weights: jax.Array, value: jax.Array) -> jax.Array:
    return jnp.matmul(weights.astype(value.dtype), value, preferred_element_type=weights.dtype)


def _scores(
    query: jax.Array, key: jax.Array, mask: Mask | None, positions: jax.Array | None
) -> jax.Array:
    scores = _products(query, key)
    if mask is not None:
        scores = jnp.where(mask[..., None, None, :], scores, _MASKED)
    if positions is not None:
        scores = jnp.where(align(jnp.arange(key.shape[-2]), scores) <= positions, scores, _MASKED)
    return scores


def _map_blocks(function: Callable[..., Any], positions: jax.Array | None, *rows: jax.Array) -> Any:
    """Applies `function(positions, *rows)` to blocks of axis -2, and joins its results."""
    length = rows[0].shape[-2]
    blocks = -(-length // _QUERY_BLOCK)
    if blocks == 1:
        return function(positions, *rows)
    size = -(-length // blocks)

    def split(x: jax.Array) -> jax.Array:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, blocks * size - length), (0, 0)])
        return jnp.moveaxis(x.reshape(*x.shape[:-2], blocks, size, x.shape[-1]), -3, 0)

    def join(x: jax.Array) -> jax.Array:
        x = jnp.moveaxis(x, 0, -3)
        return x.reshape(*x.shape[:-3], blocks * size, x.shape[-1])[..., :length, :]

    in_blocks = None if positions is None else split(positions)
    results = jax.lax.map(lambda block: function(*block), (in_blocks, *map(split, rows)))
    return jax.tree.map(join, results)


@jax.custom_jvp
def _blockwise(
    query: jax.Array,
    key: jax.Array,
    value: jax.Array,
    mask: Mask | None,
    positions: jax.Array | None,
) -> tuple[jax.Array, jax.Array]:
    """The output, and the log of each row's normaliser."""

    def block(positions: jax.Array | None, query: jax.Array) -> tuple[jax.Array, jax.Array]:
        scores = _scores(query, key, mask, positions)
        peak = scores.max(-1, keepdims=True)
        weights = jnp.exp(scores - peak)
        total = weights.sum(-1, keepdims=True)
        return _weigh(weights, value) / total, peak + jnp.log(total)

    return _map_blocks(block, positions, query)


@_blockwise.defjvp
def _blockwise_jvp(primals: Any, tangents: Any) -> Any:
    """Rebuilds each block's weights from the normaliser; transposed, this is FlashAttention's."""
    query, key, value, mask, positions = primals
    # With these two transposed, the backward pass never has to transpose a block of scores.
    dquery, dkey, dvalue = tangents[0], tangents[1].mT, tangents[2].mT
    out, log_total = _blockwise(*primals)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(
        positions: jax.Array | None, query: jax.Array, dquery: jax.Array, log_total: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        weights = jnp.exp(_scores(query, key, mask, positions) - log_total)
        by_key = jnp.matmul(query, dkey, preferred_element_type=weights.dtype)
        change = weights * (_products(dquery, key) + by_key)
        by_value = _products(weights.astype(dvalue.dtype), dvalue)
        return _weigh(change, value) + by_value, change.sum(-1, keepdims=True)

    moved, dlog_total = _map_blocks(block, positions, query, dquery, log_total)
    return (out, log_total), (moved - dlog_total * out, dlog_total)
