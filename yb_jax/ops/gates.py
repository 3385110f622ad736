"""Gates that conserve energy: an isometry, a delay, and rotations of pairs of channels."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.ops.arrays import Matrix, Tokens, align, matmul
from yb_jax.ops.short_convolution import TAPS, short_convolution
from yb_jax.ops.triangular import unit_lower_inverse

_LARGEST_TANGENT = 1e15  # Half a turn to the last digit, and its square is still finite.


def isometry(mirrors: Matrix) -> Matrix:
    """A matrix of the same shape, with orthonormal columns whatever `mirrors` holds.

    It is the first columns of `H_1 H_2 ...`, where `H_i = I - 2 u_i u_i^T` reflects along column
    `i` of `mirrors`. That product is `I - 2 U (I + 2 upper(U^T U))^-1 U^T`, with no loop.
    """
    rows, columns = mirrors.shape
    peak = jax.lax.stop_gradient(jnp.abs(mirrors).max(0, keepdims=True))
    scaled = jnp.where(
        peak > 1e-30, mirrors / jnp.maximum(peak, 1e-30), 0
    )  # Zero reflects nothing.
    units = scaled * jax.lax.rsqrt(jnp.maximum(jnp.square(scaled).sum(0, keepdims=True), 0.5))
    coupling = unit_lower_inverse(2 * jnp.tril(matmul(units.T, units), -1)).T
    nearly = jnp.eye(rows, columns, dtype=units.dtype) - 2 * matmul(
        units, coupling, units[:columns].T
    )
    # Nearly parallel mirrors add up their rounding errors. One Newton step squares those away.
    return 1.5 * nearly - 0.5 * matmul(nearly, matmul(nearly.T, nearly))


def delay(x: Tokens, recent: Tokens, **how: Any) -> Tokens:
    """`y[t] = x[t - w]`, where the four quarters of the channels wait `w` = 0, 1, 2 and 3 tokens.

    `recent` and `how` are those of `short_convolution`.
    """
    taps = np.arange(TAPS)[:, None] == _waits(x.shape[-1])
    return short_convolution(x, jnp.asarray(taps, recent.dtype), recent, **how)


def waiting(recent: Tokens) -> Tokens:
    """The part of a delay's `recent` inputs that has yet to come out, and zeros."""
    ages = np.arange(TAPS - 1, 0, -1)[:, None]
    return jnp.where(align(jnp.asarray(ages <= _waits(recent.shape[-1])), recent), recent, 0)


def turn(x: Tokens, tangent: Tokens) -> Tokens:
    """Rotates channel `i` with channel `i + n/2` by the angle `2 arctan tangent[i]`."""
    a, b = jnp.split(x, 2, axis=-1)
    tangent = jnp.clip(tangent, -_LARGEST_TANGENT, _LARGEST_TANGENT)
    weight = 2 / (1 + jnp.square(tangent))
    cosine, sine = weight - 1, weight * tangent
    return jnp.concatenate([cosine * a - sine * b, sine * a + cosine * b], axis=-1)


def _waits(channels: int) -> np.ndarray:
    return np.arange(channels) * TAPS // channels
