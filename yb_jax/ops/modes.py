"""Sums of damped oscillations: the kernels and recurrences of diagonal state-space models."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from yb_jax.ops.arrays import EXACT, PerMode, Tokens, accumulated_angle, align, widen


def powers(log_pole: jax.Array, exponents: jax.Array) -> jax.Array:
    """`exp(log_pole * exponents)` for whole exponents, on a new last axis."""
    log_pole = log_pole[..., None]
    count = align(exponents.astype(log_pole.real.dtype), log_pole)
    size = jnp.exp(log_pole.real * count)
    angle = accumulated_angle(log_pole.imag / (2 * jnp.pi), count)
    return jax.lax.complex(size * jnp.cos(angle), size * jnp.sin(angle))


def mode_kernel(weights: jax.Array, log_pole: PerMode, length: int) -> jax.Array:
    """`K[..., l, c] = Re sum_n weights[..., c, n] exp(l log_pole[c, n])`.

    With `l = block * i + j`, each power is a coarse factor times a fine one, and the sum over
    modes is a matmul. No array of length x channels x modes is built.
    """
    block = math.isqrt(length - 1) + 1
    fine = powers(log_pole, jnp.arange(block))
    coarse = powers(log_pole, jnp.arange(0, length, block))
    coarse = weights[..., None] * align(coarse, weights[..., None])
    kernel = jnp.einsum(
        "...cni,cnj->...ijc",
        jnp.concatenate([coarse.real, -coarse.imag], axis=-2),
        jnp.concatenate([fine.real, fine.imag], axis=-2),
        precision=EXACT,
    )
    return kernel.reshape(*weights.shape[:-2], -1, len(log_pole))[..., :length, :]


def mode_kernel_reference(weights: jax.Array, log_pole: PerMode, length: int) -> jax.Array:
    """`mode_kernel`, written plainly."""
    waves = jnp.exp(log_pole[..., None] * jnp.arange(length)[None, None])
    return jnp.einsum("...cn,cnl->...lc", weights, waves, precision=EXACT).real


class Discretised(NamedTuple):
    log_pole: PerMode
    input_gain: PerMode


def zero_order_hold(pole: PerMode, step: jax.Array) -> Discretised:
    """Samples `h' = pole h + x` every `step[c]`, holding `x` constant in between."""
    log_pole = pole * step[:, None]
    return Discretised(log_pole, jnp.expm1(log_pole) / pole)


def mode_recurrence(
    x: Tokens, state: jax.Array, weights: PerMode, log_pole: PerMode
) -> tuple[Tokens, jax.Array]:
    """The causal convolution with `mode_kernel`, token by token, with its imaginary part kept.

    Args:
        x: real or complex input.
        state: complex `(..., channels, modes)`.
        weights: each mode's share of the output.
        log_pole: `h = exp(log_pole) h + x`.

    Returns:
        `sum_n weights h` at each token, and the state after the last.
    """
    pole = powers(log_pole, jnp.ones(1))[..., 0]

    def advance(h: jax.Array, token: jax.Array) -> tuple[jax.Array, jax.Array]:
        h = align(pole, h) * h + token[..., None]
        return h, (align(weights, h) * h).sum(-1)

    x = widen(x)
    state = state.astype(jnp.result_type(state, pole, x))
    state, y = jax.lax.scan(advance, state, jnp.moveaxis(x, -2, 0))
    return jnp.moveaxis(y, 0, -2), state
