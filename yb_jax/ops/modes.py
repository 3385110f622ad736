"""Sums of damped oscillations: the kernels and recurrences of diagonal state-space models."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from yb_jax.ops.arrays import (
    PerMode,
    Tokens,
    accumulated_angle,
    align,
    by_example,
    take_tokens,
    widen,
)
from yb_jax.ops.convolution import long_convolution
from yb_jax.ops.precision import exact


def power(log_pole: jax.Array, count: jax.Array) -> jax.Array:
    """`exp(log_pole * count)` for whole counts of the same rank."""
    count = count.astype(log_pole.real.dtype)
    size = jnp.exp(log_pole.real * count)
    angle = accumulated_angle(log_pole.imag / (2 * jnp.pi), count)
    return jax.lax.complex(size * jnp.cos(angle), size * jnp.sin(angle))


def powers(log_pole: jax.Array, exponents: jax.Array) -> jax.Array:
    """`power` for each of the exponents, on a new last axis."""
    return power(log_pole[..., None], align(exponents, log_pole[..., None]))


def mode_kernel(weights: jax.Array, log_pole: PerMode, length: int) -> jax.Array:
    """`K[..., l, c] = Re sum_n weights[..., c, n] exp(l log_pole[c, n])`.

    With `l = block * i + j`, each power is a coarse factor times a fine one, and the sum over
    modes is a matmul. No array of length x channels x modes is built.

    Args:
        weights: complex `(..., channels, modes)`.
        log_pole: complex `(channels, modes)`.
        length: the number of lags `l`.

    Returns:
        `(..., length, channels)`.
    """
    block = math.isqrt(length - 1) + 1
    fine = powers(log_pole, jnp.arange(block))
    coarse = powers(log_pole, jnp.arange(0, length, block))
    coarse = weights[..., None] * align(coarse, weights[..., None])
    kernel = jnp.einsum(
        "...cni,cnj->...ijc",
        jnp.concatenate([coarse.real, -coarse.imag], axis=-2),
        jnp.concatenate([fine.real, fine.imag], axis=-2),
        precision=exact(),
    )
    return kernel.reshape(*weights.shape[:-2], -1, len(log_pole))[..., :length, :]


def mode_kernel_reference(weights: jax.Array, log_pole: PerMode, length: int) -> jax.Array:
    """`mode_kernel`, written plainly."""
    waves = jnp.exp(log_pole[..., None] * jnp.arange(length)[None, None])
    return jnp.einsum("...cn,cnl->...lc", weights, waves, precision=exact()).real


class Discretised(NamedTuple):
    log_pole: PerMode
    input_gain: PerMode


def zero_order_hold(pole: PerMode, step: jax.Array) -> Discretised:
    """Samples `h' = pole h + x` every `step[c]`, holding `x` constant in between."""
    log_pole = pole * step[:, None]
    return Discretised(log_pole, jnp.expm1(log_pole) / pole)


def mode_recurrence(
    x: Tokens, state: jax.Array, weights: PerMode, log_pole: PerMode, count: jax.Array, backend: str
) -> tuple[Tokens, jax.Array]:
    """`h = exp(log_pole) h + x` from a carried state, in about the memory of a convolution.

    Args:
        x: the input, which is zero after each example's first `count` tokens.
        state: complex `(..., channels, modes)`.
        weights: each mode's share of the output.
        log_pole: the modes.
        count: `(...)`.
        backend: one of `dft.BACKENDS`.

    Returns:
        `Re sum_n weights h` at each token, and the state after `count` tokens.
    """
    x, length = widen(x), x.shape[-2]
    decayed = power(align(log_pole, state), by_example(count, state)) * state
    if length == 1:
        state = decayed + x[..., 0, :, None]
        return (align(weights, state) * state).real.sum(-1)[..., None, :], state
    driven = long_convolution(x, mode_kernel(weights, log_pole, length), backend=backend)
    ringing = mode_kernel(align(weights * jnp.exp(log_pole), state) * state, log_pole, length)
    ages = align(jnp.arange(length), count[..., None])
    newest_first = take_tokens(x, (count[..., None] - 1 - ages) % length)
    return driven + ringing, decayed + _mode_sums(newest_first, log_pole)


def _mode_sums(x: Tokens, log_pole: PerMode) -> jax.Array:
    """`sum_l x[..., l, c] exp(l log_pole[c, n])`, factored as in `mode_kernel`."""
    *batch, length, channels = x.shape
    block = math.isqrt(length - 1) + 1
    x = jnp.pad(x, [(0, 0)] * len(batch) + [(0, -length % block), (0, 0)])
    blocks = x.reshape(*batch, x.shape[-2] // block, block, channels)
    fine = powers(log_pole, jnp.arange(block))
    real, imag = (
        jnp.einsum("...ijc,cnj->...cni", blocks, part, precision=exact())
        for part in (fine.real, fine.imag)
    )
    coarse = powers(log_pole, jnp.arange(0, length, block))
    return (jax.lax.complex(real, imag) * align(coarse, real)).sum(-1)
