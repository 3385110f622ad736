"""The RG-LRU baseline."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import require_positive
from yb_jax.layers import initializers
from yb_jax.layers.base import masked
from yb_jax.layers.parts import Convolution, Memory, biased, head_size, project
from yb_jax.layers.selective import SelectiveMixer
from yb_jax.ops.arrays import Mask, Tokens, align, real_count
from yb_jax.ops.documents import ends_of, oriented
from yb_jax.ops.recurrence import linear_recurrence, state_after
from yb_jax.ops.short_convolution import TAPS

_STEEPEST_ROOT = 1000.0


class _State(NamedTuple):
    memory: jax.Array
    recent: jax.Array
    started: jax.Array  # 1 once a real token has been seen.


class RGLRUMixer(SelectiveMixer):
    """Griffin's recurrent block, `W_o (GELU(W_y x) h)`, around a gated LRU (De et al., 2024):

        a = exp(-8 r softplus(L))        h = a h + sqrt(1 - a^2) i v

    `v` is a projection, convolved. The gates `r` and `i` are sigmoids of block-diagonal maps of
    `v`. At the first token the root is replaced by 1.

    >>> mixer, x = RGLRUMixer(causal=True), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        num_heads: the blocks of the gates, which must divide the channel count.
        model_depth: the blocks of the whole model, which scales the initial `W_o`. The trainer
            sets it.
        causal: required. True is the published form. With False, half the heads run backwards.
    """

    num_heads: int = 2
    model_depth: int = 1
    causal: bool | None = None

    @property
    def scans(self) -> bool:
        return True

    @nn.compact
    def mix_chunk(
        self, x: Tokens, state: _State, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, _State]:
        require_positive(model_depth=self.model_depth)
        channels, heads, normal = x.shape[-1], self.num_heads, nn.initializers.normal
        size, unit = head_size(self, channels, heads), normal(channels**-0.5)

        def affine(name: str, h: Tokens, init: Any) -> Tokens:
            return biased(
                self, f"{name}_bias", project(self, name, h.astype(x.dtype), channels, init)
            )

        scan, taps = self.scan_options(x, mask, starts), normal((0.01 / TAPS) ** 0.5)
        convolution = Convolution(init=taps, bias=nn.initializers.zeros, silu=False)
        value = masked(affine("into", x, unit), mask)
        value, recent = convolution(self, value, state.recent, scan, heads)
        backward = scan.backward(heads)
        value = oriented(value, backward * size)

        def gate(name: str) -> Tokens:
            blocks = self.weight(name, unit, (heads, size, size), "weight")
            mapped = jnp.einsum(
                "...hc,hcd->...hd", value.reshape(*x.shape[:-1], heads, size), blocks
            )
            return nn.sigmoid(biased(self, f"{name}_bias", mapped.reshape(x.shape)))

        on_ring = initializers.uniform_between(
            0.9**2, 0.999**2, lambda square: initializers.inverse_softplus(-jnp.log(square) / 2)
        )
        rate = nn.softplus(self.weight("rate", on_ring, (channels,), "no_decay"))
        log_decay = -8 * gate("recurrence_gate") * align(rate, x)

        real = jnp.ones_like(x[..., 0], bool) if mask is None else mask
        real = oriented(jnp.repeat(real[..., None], heads, axis=-1), backward)
        before = jnp.pad(real, [(0, 0)] * (x.ndim - 2) + [(1, 0), (0, 0)])[..., :-1, :]
        first = real & ~before & (state.started[..., None, None] == 0)
        fresh = None
        if starts is not None:
            ways = [starts] * (heads - backward) + [ends_of(starts)] * backward
            first |= (fresh := oriented(jnp.stack(ways, axis=-1), backward))
            fresh = jnp.repeat(fresh, size, axis=-1)
        real, first = (jnp.repeat(a, size, axis=-1) for a in (real, first))
        drive = jnp.where(first, 1, _root(-jnp.expm1(2 * log_decay))) * gate("input_gate") * value
        h = linear_recurrence(jnp.exp(log_decay), jnp.where(real, drive, 0), state.memory, fresh)

        count = real_count(x, mask)
        later = _State(
            state_after(count, h, state.memory), recent, jnp.maximum(state.started, count > 0)
        )
        gated = oriented(h, backward * size) * nn.gelu(affine("branch", x, unit))
        return affine("out", gated, normal((2 / (self.model_depth * channels)) ** 0.5)), later

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> _State:
        started = jnp.zeros(batch_shape, self.wide_dtype)
        return _State(*Memory.empty(batch_shape, (channels,), channels, self.wide_dtype), started)


@jax.custom_jvp
def _root(x: jax.Array) -> jax.Array:
    """The square root, with its slope capped, since it is infinite where nothing decays."""
    return jnp.sqrt(x)


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    slope = jax.lax.rsqrt(jnp.maximum(4 * primals[0], _STEEPEST_ROOT**-2))
    return _root(*primals), slope * tangents[0]
