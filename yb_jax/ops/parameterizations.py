"""Ways to parameterise a flow: phases per frequency, and antisymmetric matrices."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.ops.arrays import Matrix, PerFrequency, PerMode, accumulated_angle, matmul, widen
from yb_jax.ops.exponential import require_square
from yb_jax.ops.modes import mode_kernel


def harmonic_phase(sine: jax.Array, cosine: jax.Array, length: int) -> PerFrequency:
    """The paper's `phi(f) = sum_k sine[k] sin(2 pi k f) + cosine[k] (1 - cos(2 pi k f))`.

    Args:
        sine, cosine: `(harmonics, channels)`. Harmonic `k` is a hop of `k` tokens.
        length: the number of tokens.

    Returns:
        `(length // 2 + 1, channels)`.
    """
    odd, even = hop_phases(sine, cosine, range(1, len(sine) + 1), length)
    return odd + even


def hop_phases(
    sine: jax.Array, cosine: jax.Array, hops: Sequence[int], length: int
) -> tuple[PerFrequency, PerFrequency]:
    """`sum_d sine[d] sin(2 pi d f)` and `sum_d cosine[d] (1 - cos(2 pi d f))`, over these hops."""
    angle = 2 * np.pi * (np.outer(np.arange(length // 2 + 1), hops) % length) / length
    odd, even = (
        matmul(jnp.asarray(basis, widen(weights).dtype), widen(weights))
        for basis, weights in ((np.sin(angle), sine), (1 - np.cos(angle), cosine))
    )
    return odd, even


def shift_phase(shift: jax.Array, length: int) -> PerFrequency:
    """`phi(f) = -2 pi f shift`, which moves each channel rigidly towards the end.

    Args:
        shift: `(channels,)`, in tokens.
        length: the number of tokens.

    Returns:
        `(length // 2 + 1, channels)`.
    """
    frequency = jnp.arange(length // 2 + 1, dtype=widen(shift).dtype) / length
    return -2 * jnp.pi * jnp.outer(frequency, shift)


def pole_phase(
    weights: PerMode, log_pole: PerMode, length: int
) -> tuple[PerFrequency, PerFrequency]:
    """The odd and even parts of `2 Re sum_n weights[n] / (1 - exp(log_pole[n] - 2 pi i f))`.

    The sum is the transform of a kernel without end. Dividing by `1 - pole**length` wraps that
    kernel onto the ring, so every length samples the same function of `f = m / length`.

    Args:
        weights, log_pole: complex `(channels, modes)`.
        length: the number of tokens.

    Returns:
        Two arrays `(length // 2 + 1, channels)`.
    """
    turn = accumulated_angle(log_pole.imag / (2 * jnp.pi), jnp.asarray(length, log_pole.real.dtype))
    # `1 - pole**length` would round to zero for a pole near the unit circle.
    wrapped = -2 * weights / jnp.expm1(jax.lax.complex(length * log_pole.real, turn))
    parts = mode_kernel(jnp.stack([wrapped, -1j * wrapped]), log_pole, length)
    of_real, of_imag = jnp.fft.rfft(parts, axis=1)
    return -of_imag.imag, of_real.real


def antisymmetric(matrix: Matrix) -> Matrix:
    """`A - A^T`, which turns a free square matrix into a generator.

    Args:
        matrix: `A`.

    Returns:
        A matrix of its size.
    """
    require_square(matrix)
    return matrix - matrix.T


def banded_toeplitz(bands: jax.Array, length: int) -> Matrix:
    """The antisymmetric matrix with `K[i, i + r] = bands[r - 1]`, and open ends.

    Args:
        bands: a weight for each hop `r` from 1.
        length: the number of tokens.

    Returns:
        `(length, length)`.
    """
    position = jnp.arange(length)
    offset = position[None, :] - position[:, None]
    upper = jnp.zeros((length, length), bands.dtype)
    for hop in range(len(bands)):
        upper += jnp.where(offset == hop + 1, bands[hop], 0)
    return antisymmetric(upper)
