"""Rewrites that change no value and help XLA on a CPU. Elsewhere they are the plain operation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from yb_jax.ops.platform import Target, target

_SMALL_BATCH = 16


def per_token(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """`function(x)`, for a function that keeps the shape and treats every example alike.

    XLA's CPU sums are several times slower under a leading axis of size one, so it is dropped.
    """
    if x.ndim > 2 and len(x) == 1 and target().platform == "cpu":
        return function(x[0])[None]
    return function(x)


def over_batch(values: jax.Array, like: jax.Array, axis: int = 0) -> jax.Array:
    """Makes `values` broadcast against `like`, whose batch axes start at `axis`.

    The gradient is a sum over the batch. XLA's CPU reduction over a short leading axis is some
    twenty times slower than adding the slices, so there the slices are added.
    """
    shaped = jnp.expand_dims(values, tuple(range(axis, axis + like.ndim - values.ndim)))
    small = like.ndim > values.ndim and 1 < like.shape[axis] <= _SMALL_BATCH
    if small and target() == Target("cpu", one_device=True):
        return _repeat(shaped, like.shape[axis], axis)
    return shaped


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _repeat(x: jax.Array, count: int, axis: int) -> jax.Array:
    return jnp.broadcast_to(x, (*x.shape[:axis], count, *x.shape[axis + 1 :]))


@_repeat.defjvp
def _repeat_jvp(count: int, axis: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _repeat(*primals, count, axis), jnp.concatenate(count * [*tangents], axis)
