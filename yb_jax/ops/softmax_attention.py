"""Softmax attention in memory linear in the length, and rotary positions.

Queries, keys and values are `(..., heads, length, head_size)`.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError
from yb_jax.ops import native
from yb_jax.ops.arrays import Mask, accumulated_angle, align, by_example, widen
from yb_jax.ops.platform import target

_QUERY_BLOCK = 128
_CAUSAL_BANDS = 8  # More would skip little more, and each is compiled on its own.
_MASKED = -1e30  # Finite, so that a row with no visible key gives no NaN.


class Window(NamedTuple):
    """The first and the last key that each query may see, shaped like a column of the queries."""

    first: jax.Array | None = None
    last: jax.Array | None = None


def rotary(x: jax.Array, start: int | jax.Array = 0) -> jax.Array:
    """Turns features `i` and `i + n` by `position / 10000^(i / n)`, among `2n` features.

    Args:
        x: `(..., heads, length, head_size)`.
        start: the first position: one number, or one an example.

    Returns:
        An array like `x`.
    """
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
    window = Window(last=_positions(start, query) if causal else None)
    scores = _scores(query * query.shape[-1] ** -0.5, key, mask, window)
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

    Returns:
        `(..., heads, queries, head_size)`.
    """
    shapes = [jnp.shape(a) for a in (query, key, value)]
    if (
        min(map(len, shapes)) < 3
        or 0 in shapes[0][-2:] + shapes[1][-2:]
        or (shapes[0][-1] != shapes[1][-1] or shapes[1][-2] != shapes[2][-2])
    ):
        raise UsageError(
            "attention takes arrays (..., heads, length, head_size), with a value for each key and"
            f" no empty axis, not {', '.join(map(str, shapes))}."
        )
    return attend(query, key, value, mask, causal, start)


def attend(
    query: jax.Array,
    key: jax.Array,
    value: jax.Array,
    mask: Mask | None,
    causal: bool,
    start: int | jax.Array = 0,
    documents: Window | None = None,
    right_padded: bool = False,
    backend: str = "jax",
) -> jax.Array:
    """`attention` within `documents`. A mask that is `right_padded` is false only at the end."""
    aligned = isinstance(start, int) and start == 0 and query.shape == key.shape == value.shape
    if aligned and documents is None:
        if native.is_chosen(backend, query, key, value):
            return _native(query, key, value, mask, causal)
        if (mask is None or right_padded) and _has_fused_kernel(query):
            return _fused(query, key, value, mask, causal)
    window = documents or Window()
    window = window._replace(last=_positions(start, query)) if causal else window
    if documents is None:
        return _in_bands(query, key, value, mask, window, causal and aligned)
    # A weight of 0 would still carry a NaN to the other documents.
    flawed = ~(jnp.isfinite(key) & jnp.isfinite(value)).all(-1, keepdims=True)
    key, value = (jnp.where(flawed, 0, a) for a in (key, value))
    so_far = jnp.cumsum(jnp.pad(flawed, [(0, 0)] * (key.ndim - 2) + [(1, 0), (0, 0)]), -2)
    first, end = (
        jnp.take_along_axis(so_far, jnp.clip(bound + past, 0, key.shape[-2]), -2)
        for past, bound in enumerate(jax.tree.leaves(window))
    )
    return jnp.where(
        end > first, jnp.nan, _in_bands(query, key, value, mask, window, causal and aligned)
    )


def _in_bands(
    query: jax.Array,
    key: jax.Array,
    value: jax.Array,
    mask: Mask | None,
    window: Window,
    banded: bool,
) -> jax.Array:
    precision, length = jax.config.values["jax_default_matmul_precision"], query.shape[-2]
    # A causal band of queries never meets the keys beyond its end.
    count = min(_CAUSAL_BANDS, -(-length // _QUERY_BLOCK)) if banded else 1
    bands, edges = [], [length * n // count for n in range(count + 1)]
    for low, high in itertools.pairwise(edges):
        seen = slice(high if count > 1 else None)
        rows, within = jax.tree.map(lambda a, i=slice(low, high): a[..., i, :], (query, window))
        visible = key[..., seen, :], value[..., seen, :], None if mask is None else mask[..., seen]
        bands.append(_blockwise(precision, rows * query.shape[-1] ** -0.5, *visible, within)[0])
    return jnp.concatenate(bands, axis=-2).astype(query.dtype)


def _native(
    query: jax.Array, key: jax.Array, value: jax.Array, mask: Mask | None, causal: bool
) -> jax.Array:
    """The CPU kernel. A query that sees no key gets zeros."""
    *batch, heads, length, size = query.shape
    q, k, v = (x.reshape(-1, heads, length, size) for x in (query * size**-0.5, key, value))
    shown = None if mask is None else jnp.broadcast_to(mask, (*batch, length))
    fixed = native.flags(shown), jnp.array(causal)
    (out,) = native.call("attention", (q, k, v), (0,), *fixed, remembers=True)
    return out.reshape(query.shape)


def _fused(
    query: jax.Array, key: jax.Array, value: jax.Array, mask: Mask | None, causal: bool
) -> jax.Array:
    """cuDNN's kernel. It takes padding on the right as lengths, which must not be zero."""
    rows = math.prod(query.shape[:-3])
    q, k, v = (x.reshape(rows, *x.shape[-3:]).swapaxes(1, 2) for x in (query, key, value))
    lengths = None if mask is None else jnp.maximum(mask.sum(-1, jnp.int32), 1).reshape(-1)
    out = jax.nn.dot_product_attention(
        q, k, v, is_causal=causal, key_value_seq_lengths=lengths, implementation="cudnn"
    )
    return out.swapaxes(1, 2).reshape(query.shape)


def _has_fused_kernel(query: jax.Array) -> bool:
    """cuDNN's kernel needs 16-bit floats and a regular shape. An export cannot hold it."""
    if jax.export.is_symbolic_dim(query.size):
        return False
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


def _scores(query: jax.Array, key: jax.Array, mask: Mask | None, window: Window) -> jax.Array:
    scores = _products(query, key)
    if mask is not None:
        scores = jnp.where(mask[..., None, None, :], scores, _MASKED)
    places = align(jnp.arange(key.shape[-2]), scores)
    if window.first is not None:
        scores = jnp.where(places >= window.first, scores, _MASKED)
    if window.last is not None:
        scores = jnp.where(places <= window.last, scores, _MASKED)
    return scores


def _map_blocks(function: Callable[..., Any], window: Window, *rows: jax.Array) -> Any:
    """Applies `function(window, *rows)` to blocks of axis -2, and joins its results."""
    length = rows[0].shape[-2]
    blocks = -(-length // _QUERY_BLOCK)
    if blocks == 1:
        return function(window, *rows)
    size = -(-length // blocks)

    def split(x: jax.Array) -> jax.Array:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, blocks * size - length), (0, 0)])
        return jnp.moveaxis(x.reshape(*x.shape[:-2], blocks, size, x.shape[-1]), -3, 0)

    def join(x: jax.Array) -> jax.Array:
        x = jnp.moveaxis(x, 0, -3)
        return x.reshape(*x.shape[:-3], blocks * size, x.shape[-1])[..., :length, :]

    results = jax.lax.map(lambda block: function(*block), jax.tree.map(split, (window, *rows)))
    return jax.tree.map(join, results)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _blockwise(
    precision: str | None,
    query: jax.Array,
    key: jax.Array,
    value: jax.Array,
    mask: Mask | None,
    window: Window,
) -> tuple[jax.Array, jax.Array]:
    """The output, and the log of each row's normaliser."""

    def block(window: Window, query: jax.Array) -> tuple[jax.Array, jax.Array]:
        scores = _scores(query, key, mask, window)
        peak = scores.max(-1, keepdims=True)
        weights = jnp.exp(scores - peak)
        total = weights.sum(-1, keepdims=True)
        return _weigh(weights, value) / total, peak + jnp.log(total)

    with jax.default_matmul_precision(precision):  # A derivative may be traced much later.
        return _map_blocks(block, window, query)


@_blockwise.defjvp
def _blockwise_jvp(precision: str | None, primals: Any, tangents: Any) -> Any:
    """Rebuilds each block's weights from the normaliser; transposed, this is FlashAttention's."""
    query, key, value, mask, window = primals
    # With these two transposed, the backward pass never has to transpose a block of scores.
    dquery, dkey, dvalue = tangents[0], tangents[1].mT, tangents[2].mT
    out, log_total = _blockwise(precision, *primals)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(
        window: Window, query: jax.Array, dquery: jax.Array, log_total: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        weights = jnp.exp(_scores(query, key, mask, window) - log_total)
        by_key = jnp.matmul(query, dkey, preferred_element_type=weights.dtype)
        change = weights * (_products(dquery, key) + by_key)
        by_value = _products(weights.astype(dvalue.dtype), dvalue)
        return _weigh(change, value) + by_value, change.sum(-1, keepdims=True)

    with jax.default_matmul_precision(precision):
        moved, dlog_total = _map_blocks(block, window, query, dquery, log_total)
    return (out, log_total), (moved - dlog_total * out, dlog_total)
