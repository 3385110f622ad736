"""The self-attention baseline."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_positive
from yb_jax.layers.streaming import StreamingMixer
from yb_jax.ops.arrays import Mask, Tokens, align, by_example, real_count, take_tokens
from yb_jax.ops.cpu import flat_dot
from yb_jax.ops.softmax_attention import attention, rotary


class _Cache(NamedTuple):
    key: jax.Array
    value: jax.Array
    filled: jax.Array  # How many real tokens each example has written.


class TransformerMixer(StreamingMixer):
    """Multi-head softmax self-attention (Vaswani et al., 2017).

    Each head gives `softmax(q k^T / sqrt(head size)) v`, where `q`, `k` and `v` are projections of
    the input, and a last projection joins the heads.

    Its streaming state is a cache of `max_length` keys and values. Streaming past that raises,
    or, under `jit`, returns NaN.

    >>> mixer, x = TransformerMixer(num_heads=2, causal=True), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        num_heads: must divide the channel count.
        rotary: rotary positions (Su et al., 2021). The YB paper's baseline has none.
        causal: look back only, and allow streaming.
    """

    num_heads: int = 4
    rotary: bool = True
    causal: bool = False

    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        return self._attend(x, mask, None)[0]

    def mix_chunk(
        self, x: Tokens, state: _Cache, mask: Mask | None
    ) -> tuple[Tokens, _Cache | None]:
        capacity, filled = state.key.shape[-2], state.filled + real_count(x, mask)
        if not isinstance(filled, jax.core.Tracer) and (filled > capacity).any():
            raise UsageError(
                f"The cache holds {capacity} tokens. Give init_state a larger max_length."
            )
        y, cache = self._attend(x, mask, state)
        return jnp.where(by_example(filled, y) > capacity, jnp.nan, y), cache

    @nn.nowrap
    def capacity(self, state: Any) -> int:
        return state.key.shape[-2] if isinstance(state, _Cache) else 1

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> _Cache:
        if max_length is None:
            raise UsageError("Attention keeps every past token: give init_state a max_length.")
        shape = (*batch_shape, self.num_heads, max_length, self._head_size(channels))
        key, value = jnp.zeros(shape, self.wide_dtype), jnp.zeros(shape, self.wide_dtype)
        return _Cache(key, value, jnp.zeros(batch_shape, jnp.int32))

    @nn.nowrap
    def _head_size(self, channels: int) -> int:
        require_positive(num_heads=self.num_heads)
        if channels % self.num_heads:
            raise UsageError(f"num_heads={self.num_heads} must divide the {channels} channels.")
        return channels // self.num_heads

    @nn.compact
    def _attend(
        self, x: Tokens, mask: Mask | None, cache: _Cache | None
    ) -> tuple[Tokens, _Cache | None]:
        *batch, length, channels = x.shape
        split = (*batch, length, self.num_heads, self._head_size(channels))

        def project(name: str, h: Tokens) -> Tokens:
            return nn.Dense(
                channels,
                dtype=x.dtype,
                param_dtype=self.param_dtype,
                dot_general=flat_dot,
                name=name,
            )(h)

        query, key, value = (
            project(name, x).reshape(split).swapaxes(-2, -3) for name in ("query", "key", "value")
        )
        start: Any = 0 if cache is None else cache.filled
        if self.rotary:
            query, key = rotary(query, start), rotary(key, start)
        if cache is not None:
            filled = start + real_count(x, mask)
            cache = _Cache(_write(cache.key, key, start), _write(cache.value, value, start), filled)
            key, value = cache.key.astype(x.dtype), cache.value.astype(x.dtype)
            mask = align(jnp.arange(key.shape[-2]), filled[..., None]) < filled[..., None]
        mixed = attention(query, key, value, mask, self.causal, start)
        return project("out", mixed.swapaxes(-2, -3).reshape(x.shape)), cache


def _write(cache: jax.Array, rows: jax.Array, start: jax.Array) -> jax.Array:
    """Puts each example's `rows` at its own `start`. What lies beyond them is never attended to."""
    offset = align(jnp.arange(cache.shape[-2]), cache[..., 0]) - start[..., None, None]
    written = (offset >= 0) & (offset < rows.shape[-2])
    if rows.shape[-2] > 1:
        source = jnp.clip(offset, 0, rows.shape[-2] - 1) + jnp.zeros_like(rows[..., :1, 0], int)
        rows = take_tokens(rows, source)
    return jnp.where(written[..., None], rows.astype(cache.dtype), cache)
