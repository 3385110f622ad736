"""A convolution of each channel over a few neighbouring tokens, which can continue a stream."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.ops import native
from yb_jax.ops.arrays import Mask, Tokens, align, take_tokens, widen
from yb_jax.ops.documents import ends_of, first_places

TAPS = 4


def short_convolution(
    x: Tokens,
    taps: jax.Array,
    recent: Tokens,
    *,
    bias: jax.Array | None = None,
    silu: bool = False,
    starts: Mask | None = None,
    backward: int = 0,
    backend: str = "jax",
) -> Tokens:
    """`y[t] = bias + sum_l taps[l] x[t - l]`, and then SiLU if it is asked for.

    Args:
        taps: `(TAPS, channels)`.
        recent: the `TAPS - 1` inputs before `x`.
        starts: no tap reaches across the start of a document.
        backward: how many of the last channels read `x[t + l]` instead.
        backend: `jax`, or `native` for the CPU kernel, where that serves.
    """
    x, bias = widen(x), jnp.zeros_like(taps[0]) if bias is None else bias
    if native.is_chosen(backend, x, taps, bias, recent):
        batch = math.prod(x.shape[:-2])
        how: dict[str, Any] = {"backward": np.int64(backward), "silu": silu}
        rows, before = (a.reshape(batch, *a.shape[-2:]) for a in (x, recent))
        (y,) = native.call(
            "convolution", (rows, taps, bias, before), (0,), native.flags(starts), **how
        )
        return y.reshape(x.shape)

    cut = x.shape[-1] - backward
    y = _looking_back(x[..., :cut], taps[:, :cut], recent[..., :cut], starts)
    if backward:
        ends = None if starts is None else jnp.flip(ends_of(starts), -1)
        nothing = jnp.zeros_like(recent[..., cut:])
        ahead = _looking_back(jnp.flip(x[..., cut:], -2), taps[:, cut:], nothing, ends)
        y = jnp.concatenate([y, jnp.flip(ahead, -2)], axis=-1)
    y += align(bias, y)
    return jax.nn.silu(y) if silu else y


def recent_inputs(x: Tokens, recent: Tokens, count: jax.Array, starts: Mask | None) -> Tokens:
    """`recent` after each example's first `count` tokens: zeros for an earlier document's."""
    reach = recent.shape[-2]
    places = count[..., None] + align(jnp.arange(-reach, 0), count[..., None])
    own = take_tokens(widen(x), jnp.maximum(places, 0))
    older = take_tokens(recent, jnp.minimum(places + reach, reach - 1))
    kept = jnp.where(places[..., None] < 0, older, own)
    if starts is None:
        return kept
    return jnp.where((places >= first_places(starts, -reach)[..., -1:])[..., None], kept, 0)


def _looking_back(x: Tokens, taps: jax.Array, recent: Tokens, starts: Mask | None) -> Tokens:
    reach, length = len(taps) - 1, x.shape[-2]
    joined, y = jnp.concatenate([recent, x], axis=-2), align(taps[0], x) * x
    if starts is not None:
        age = align(jnp.arange(length), starts) - first_places(starts, -reach)
    for lag in range(1, len(taps)):
        earlier = joined[..., reach - lag :, :][..., :length, :]
        earlier = earlier if starts is None else jnp.where(age[..., None] >= lag, earlier, 0)
        y += align(taps[lag], x) * earlier
    return y
