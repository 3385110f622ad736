"""The Baxterized R-matrix, and residuals of the Yang-Baxter equation."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError
from yb_jax.ops.arrays import Matrix, Scalar, matmul
from yb_jax.ops.integrable.algebra import identity_like, require_fits, residual


def r_matrix(m: Matrix, rapidity: Scalar) -> Matrix:
    """`R = 1 + tan(rapidity) M`.

    Args:
        m: a square matrix.
        rapidity: the spectral parameter.

    Returns:
        A matrix of its size.
    """
    return identity_like(m) + jnp.tan(rapidity) * m


def braid_difference(
    left: Callable[[Scalar], Matrix],
    right: Callable[[Scalar], Matrix],
    a: Scalar,
    b: Scalar,
    middle: Scalar,
) -> Matrix:
    """`L(a) R(middle) L(b) - R(b) L(middle) R(a)`, for gates on overlapping sites."""
    return matmul(left(a), right(middle), left(b)) - matmul(right(b), left(middle), right(a))


@jax.jit
def ybe_residual(
    left: Matrix, right: Matrix, a: Scalar, b: Scalar, middle: Scalar | None = None
) -> jax.Array:
    """The residual of `L(a) R(a + b) L(b) = R(b) L(a + b) R(a)`, for two `r_matrix`es.

    With neighbouring `multisite_operator`s this is the (d, 2k, k) generalised equation.

    Args:
        left, right: the operators of `L` and `R`, on one Hilbert space.
        a, b: rapidities.
        middle: replaces `a + b`. That breaks the addition law, and makes a control.

    Returns:
        The largest entry of the difference, a scalar.
    """
    gates = functools.partial(r_matrix, left), functools.partial(r_matrix, right)
    return residual(braid_difference(*gates, a, b, a + b if middle is None else middle))


def shifted_copies(m: Matrix) -> tuple[Matrix, Matrix]:
    """`M (x) 1` and `1 (x) M`, for an operator on `2k` sites shifted by `k`."""
    half = half_dimension(m)
    require_fits(half, 3)
    identity = jnp.eye(half, dtype=m.dtype)
    return jnp.kron(m, identity), jnp.kron(identity, m)


@jax.jit
def gybe_residual(m: Matrix, a: Scalar, b: Scalar, middle: Scalar | None = None) -> jax.Array:
    """`ybe_residual` of `M (x) 1` and `1 (x) M`: the (d, 2k, k) equation.

    At `k = 1` it is the ordinary braided equation.

    >>> from yb_jax.ops import pauli
    >>> bool(gybe_residual(pauli("XY"), 0.3, 0.5) < 1e-6)
    True
    >>> bool(gybe_residual(pauli("XX"), 0.3, 0.5) < 1e-6)
    False

    Args:
        m: an operator on `2k` sites of dimension `d`.
        a, b, middle: as in `ybe_residual`.

    Returns:
        The largest entry of the difference, a scalar.
    """
    return ybe_residual(*shifted_copies(m), a, b, middle)


def half_dimension(m: Matrix) -> int:
    """The dimension of each of the two equal factors that a gate acts on."""
    half = math.isqrt(m.shape[0]) if m.ndim == 2 else 0
    if m.shape != (half**2, half**2):
        raise UsageError(f"A gate on two equal blocks has shape (n**2, n**2), not {m.shape}.")
    return half
