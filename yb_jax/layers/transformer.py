"""The self-attention baseline."""

from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_whole
from yb_jax.layers.initializers import stacked
from yb_jax.layers.kernel import KernelMixer
from yb_jax.layers.parts import Convolution, ScanOptions
from yb_jax.ops.arrays import Mask, Tokens, align, by_example, gathered, real_count
from yb_jax.ops.cpu import flat_dot
from yb_jax.ops.documents import first_places, last_places
from yb_jax.ops.short_convolution import TAPS
from yb_jax.ops.softmax_attention import Window, attend, rotary


class _Cache(NamedTuple):
    key: jax.Array
    value: jax.Array
    filled: jax.Array  # How many real tokens each example has written.
    recent: Any = None  # The last inputs of the convolution, if there is one.


class TransformerMixer(KernelMixer):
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
        convolves: add a convolution over four tokens to the input, as Mamba-2 and Gated DeltaNet
            have one. Without it, attention must first learn a head that reads the token before.
    """

    num_heads: int = 4
    rotary: bool = True
    causal: bool = False
    convolves: bool = False
    can_pack: ClassVar[bool] = True

    def mix(self, x: Tokens, mask: Mask | None, starts: Mask | None = None) -> Tokens:
        return self._attend(x, mask, None, starts)[0]

    def mix_chunk(
        self, x: Tokens, state: _Cache, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, _Cache | None]:
        if starts is not None:
            state = state._replace(filled=jnp.where(starts[..., 0], 0, state.filled))
        capacity, filled = state.key.shape[-2], state.filled + real_count(x, mask)
        if not isinstance(filled, jax.core.Tracer) and (filled > capacity).any():
            raise UsageError(
                f"The cache holds {capacity} tokens. Give init_state a larger max_length."
            )
        y, cache = self._attend(x, mask, state, starts)
        return jnp.where(by_example(filled, y) > capacity, jnp.nan, y), cache

    @nn.nowrap
    def _advanced(self, active: jax.Array, later: Any, state: Any) -> Any:
        return later  # A masked token writes nothing, and choosing would copy the whole cache.

    @nn.nowrap
    def capacity(self, state: Any) -> int:
        return state.key.shape[-2] if isinstance(state, _Cache) else 1

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> _Cache:
        if max_length is None:
            raise UsageError("Attention keeps every past token: give init_state a max_length.")
        require_whole(1, max_length=max_length)
        shape = (*batch_shape, self.num_heads, max_length, self._head_size(channels))
        key, value = jnp.zeros(shape, self.wide_dtype), jnp.zeros(shape, self.wide_dtype)
        recent = jnp.zeros((*batch_shape, TAPS - 1, channels), self.wide_dtype)
        filled = jnp.zeros(batch_shape, jnp.int32)
        return _Cache(key, value, filled, recent if self.convolves else None)

    @nn.nowrap
    def _head_size(self, channels: int) -> int:
        require_whole(1, num_heads=self.num_heads)
        if channels % self.num_heads:
            raise UsageError(f"num_heads={self.num_heads} must divide the {channels} channels.")
        return channels // self.num_heads

    @nn.compact
    def _attend(
        self, x: Tokens, mask: Mask | None, cache: _Cache | None, starts: Mask | None = None
    ) -> tuple[Tokens, _Cache | None]:
        *batch, length, channels = x.shape
        split = (*batch, length, self.num_heads, self._head_size(channels))

        def project(name: str, h: Tokens) -> Tokens:
            init = stacked(self.kernel_init or nn.initializers.lecun_normal())
            types = {"dtype": x.dtype, "param_dtype": self.param_dtype}
            return nn.Dense(channels, kernel_init=init, dot_general=_dot, name=name, **types)(h)

        seen_tokens, recent = x, None
        if self.convolves:
            earlier = jnp.zeros((*batch, TAPS - 1, channels)) if cache is None else cache.recent
            scan = ScanOptions(mask, starts, self.causal, self.kernel, x.dtype)
            nearby, recent = Convolution(silu=False)(self, x, earlier, scan, heads=2)
            seen_tokens = x + nearby.astype(x.dtype)
        query, key, value = (
            project(name, seen_tokens).reshape(split).swapaxes(-2, -3)
            for name in ("query", "key", "value")
        )
        start: Any = 0 if cache is None else cache.filled
        # Positions count from where each token's document began, which may be before this chunk.
        documents = None
        if starts is not None:
            before = 0 if cache is None else start[..., None]
            began = first_places(starts, -before)
            bounds = began + before, last_places(starts)
            documents = Window(*(bound[..., None, :, None] for bound in bounds))
        if self.rotary:
            offset = start if starts is None else -began[..., None, :]
            query, key = rotary(query, offset), rotary(key, offset)
        if cache is not None:
            count = real_count(x, mask)
            seen = _written(cache, key, value, -start, count)
            # Later chunks need only the last document.
            cache = seen if starts is None else _written(cache, key, value, began[..., -1], count)
            cache = cache._replace(recent=recent)
            key, value, mask = seen.key.astype(x.dtype), seen.value.astype(x.dtype), None
        mixed = attend(
            query, key, value, mask, self.causal, start, documents, self.right_padded, self.kernel
        )
        return project("out", mixed.swapaxes(-2, -3).reshape(x.shape)), cache


def _dot(x: Tokens, matrix: jax.Array, *_: Any, **options: Any) -> Tokens:
    return flat_dot(x, gathered(matrix), **options)


def _written(cache: _Cache, key: jax.Array, value: jax.Array, began: Any, count: Any) -> _Cache:
    """Puts the tokens from `began` to `count` in their places, and touches nothing else."""
    tokens = align(jnp.arange(key.shape[-2]), count[..., None])
    places = tokens - began[..., None]
    places = jnp.where((places >= 0) & (tokens < count[..., None]), places, cache.key.shape[-2])

    def put(array: jax.Array, rows: jax.Array) -> jax.Array:
        batch = tuple(range(places.ndim - 1))
        axes = jax.lax.ScatterDimensionNumbers(
            (array.ndim - 3, array.ndim - 1), (array.ndim - 2,), (array.ndim - 2,), batch, batch
        )
        return jax.lax.scatter(
            array, places[..., None], rows.astype(array.dtype), axes, mode="drop"
        )

    return _Cache(put(cache.key, key), put(cache.value, value), count - began)
