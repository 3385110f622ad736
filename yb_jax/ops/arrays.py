"""Shapes and precision, shared by all ops.

Axis letters in einsums: `l`, `m` length; `c`, `d` channels; `h` heads; `n` modes or states;
`k` frequencies; `...` any batch axes.
"""

from typing import Annotated, Any

import jax
import jax.numpy as jnp

from yb_jax.ops.precision import EXACT, exact

Tokens = Annotated[jax.Array, "... length channels"]
Mask = Annotated[jax.Array, "... length"]
Matrix = Annotated[jax.Array, "rows columns"]
PerFrequency = Annotated[jax.Array, "frequencies channels"]
PerMode = Annotated[jax.Array, "channels modes"]
Scalar = float | jax.Array


def widen(x: jax.Array) -> jax.Array:
    """Returns `x` in at least float32, as transforms, phases and recurrences need."""
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))


def align(x: jax.Array, like: jax.Array) -> jax.Array:
    """Gives `x` leading axes of size one, up to the rank of `like`."""
    return jax.lax.broadcast_to_rank(x, like.ndim)


def by_example(x: jax.Array, like: jax.Array) -> jax.Array:
    """Gives `x`, which has batch axes alone, trailing axes of size one up to the rank of `like`."""
    return jnp.expand_dims(x, tuple(range(x.ndim, like.ndim)))


def take_tokens(x: Tokens, positions: jax.Array) -> Tokens:
    """Each example's tokens at its own `positions`, which are `(..., count)` and in range."""
    return jnp.take_along_axis(x, positions[..., None], axis=-2, mode="promise_in_bounds")


def real_count(x: Tokens, mask: Mask | None) -> jax.Array:
    """How many real tokens each example has."""
    return jnp.full_like(x[..., 0, 0], x.shape[-2], int) if mask is None else mask.sum(-1)


def matmul(*factors: jax.Array, precision: Any = EXACT) -> jax.Array:
    """The product of matrices, by default at full precision on every platform."""
    precision = exact() if precision is EXACT else precision
    product = factors[0]
    for factor in factors[1:]:
        product = jnp.matmul(product, factor, precision=precision)
    return product


def accumulated_angle(turns: jax.Array, count: jax.Array) -> jax.Array:
    """`2 pi * turns * count` modulo `2 pi`, for whole numbers `count`.

    The plain float32 product is off by 4e-3 at a count of 16,384. A multiple of 1/256 times a
    count below 65,536 is exact, so that part's whole turns are dropped before anything rounds.
    """
    coarse = jax.lax.stop_gradient(jnp.round(turns * 256) / 256)
    whole = (coarse - jnp.round(coarse)) * count
    return 2 * jnp.pi * (whole - jnp.round(whole) + (turns - coarse) * count)


def gathered(x: jax.Array) -> jax.Array:
    """A weight that is split over a mesh's explicit axes, whole on each device for its use."""
    sharding = jax.typeof(x).sharding
    return jax.sharding.reshard(x, sharding.update(spec=jax.P())) if any(sharding.spec) else x
