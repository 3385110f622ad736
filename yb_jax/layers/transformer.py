"""The self-attention baseline."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_positive
from yb_jax.layers.base import Mixer
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.softmax_attention import attention, rotary


class _Cache(NamedTuple):
    key: jax.Array
    value: jax.Array
    visible: Mask
    filled: jax.Array


class TransformerMixer(Mixer):
    """Multi-head softmax self-attention (Vaswani et al., 2017).

    Its streaming state is a cache of `max_length` keys and values. Streaming past that raises,
    or, under `jit`, returns NaN.

    Attributes:
        num_heads: must divide the channel count.
        rotary: rotary positions (Su et al., 2021). The YB paper's baseline has none.
        causal: look back only, and allow streaming.
    """

    num_heads: int = 4
    rotary: bool = True
    causal: bool = False

    @property
    def can_stream(self) -> bool:
        return self.causal

    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        return self._attend(x, mask, None)[0]

    def mix_chunk(
        self, x: Tokens, state: _Cache, mask: Mask | None
    ) -> tuple[Tokens, _Cache | None]:
        capacity = state.key.shape[-2]
        traced = isinstance(state.filled, jax.core.Tracer)
        if x.shape[-2] + (0 if traced else int(state.filled)) > capacity:
            raise UsageError(
                f"The cache holds {capacity} tokens. Give init_state a larger max_length."
            )
        y, cache = self._attend(x, mask, state)
        return jnp.where(state.filled + x.shape[-2] > capacity, jnp.nan, y), cache

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> _Cache:
        if max_length is None:
            raise UsageError("Attention keeps every past token: give init_state a max_length.")
        shape = (*batch_shape, self.num_heads, max_length, self._head_size(channels))
        visible = jnp.zeros((*batch_shape, max_length), bool)
        key, value = jnp.zeros(shape, jnp.float32), jnp.zeros(shape, jnp.float32)
        return _Cache(key, value, visible, jnp.zeros((), jnp.int32))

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
            return nn.Dense(channels, dtype=x.dtype, param_dtype=self.param_dtype, name=name)(h)

        query, key, value = (
            project(name, x).reshape(split).swapaxes(-2, -3) for name in ("query", "key", "value")
        )
        start = 0 if cache is None else cache.filled
        if self.rotary:
            query, key = rotary(query, start), rotary(key, start)
        if cache is not None:
            write = jax.lax.dynamic_update_slice_in_dim
            visible = jnp.ones((*batch, length), bool) if mask is None else mask
            cache = _Cache(
                write(cache.key, key.astype(cache.key.dtype), start, axis=-2),
                write(cache.value, value.astype(cache.value.dtype), start, axis=-2),
                write(cache.visible, visible, start, axis=-1),
                cache.filled + length,
            )
            key, value, mask = cache.key.astype(x.dtype), cache.value.astype(x.dtype), cache.visible
        mixed = attention(query, key, value, mask, self.causal, start)
        return project("out", mixed.swapaxes(-2, -3).reshape(x.shape)), cache
