"""How mixers use the period of their input. It adds scales to a mixer, and takes none away."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError
from yb_jax.layers.initializers import Initializer


def hops_around(period: int) -> tuple[int, ...]:
    """In an image: the three nearest pixels of the next row, and two and four rows on."""
    hops = (period - 1, period, period + 1, 2 * period, 4 * period)
    return tuple(sorted({hop for hop in hops if period and hop}))


def nearest_harmonic(angle: jax.Array, period: int) -> jax.Array:
    """The nearest multiple of `2 pi / period` above zero: a mode that turns by it repeats."""
    unit = 2 * np.pi / period
    return unit * jnp.maximum(jnp.round(angle / unit), 1)


def partly(init: Initializer, share: float, moved: Any) -> Initializer:
    """`init`, with `moved(values)` for a share of the last axis, spread evenly along it."""
    if not 0 <= share <= 1:
        raise UsageError(f"period_share must be from 0 to 1, not {share}.")

    def start(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        values = init(key, shape, dtype)
        is_moved = np.diff(np.floor(share * np.arange(shape[-1] + 1))) > 0
        return jnp.where(np.broadcast_to(is_moved, shape), moved(values), values).astype(dtype)

    return start


def within_half(weights: jax.Array, hops: Sequence[int], length: int, start: bool) -> jax.Array:
    """Hops of half the ring or more take no gradient, and at the `start` are zero.

    There, `d` and `length - d` are one function, and they would part at any other length.
    """
    is_near = 2 * np.array(hops)[:, None] < length
    if is_near.all():
        return weights
    return jnp.where(is_near, weights, 0 if start else jax.lax.stop_gradient(weights))
