"""The Baxterized R-matrix, and residuals of the Yang-Baxter equation."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError
from yb_jax.ops.arguments import checked
from yb_jax.ops.arrays import Matrix, Scalar, matmul
from yb_jax.ops.integrable.algebra import identity_like, require_fits, residual


@checked
def r_matrix(m: Matrix, rapidity: Scalar) -> Matrix:
    """`R = 1 + tan(rapidity) M`."""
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


@checked
@jax.jit
def ybe_residual(
    left: Matrix, right: Matrix, a: Scalar, b: Scalar, middle: Scalar | None = None
) -> jax.Array:
    """Of the braided equation for the R-matrices of two operators on one Hilbert space.

    With neighbouring `multisite_operator`s this is the (d, 2k, k) generalised equation. `middle`
    is `a + b`; any other value breaks the addition law, and makes a control.
    """
    gates = functools.partial(r_matrix, left), functools.partial(r_matrix, right)
    return residual(braid_difference(*gates, a, b, a + b if middle is None else middle))


def shifted_copies(m: Matrix) -> tuple[Matrix, Matrix]:
    """`M (x) 1` and `1 (x) M`, for an operator on `2k` sites shifted by `k`."""
    half = half_dimension(m)
    require_fits(half, 3)
    identity = jnp.eye(half, dtype=m.dtype)
    return jnp.kron(m, identity), jnp.kron(identity, m)


@checked
@jax.jit
def gybe_residual(m: Matrix, a: Scalar, b: Scalar, middle: Scalar | None = None) -> jax.Array:
    """Of the (d, 2k, k) equation for a local operator on `2k` sites of dimension `d`.

    At `k = 1` it is the ordinary braided equation.

    >>> from yb_jax.ops import pauli
    >>> bool(gybe_residual(pauli("XY"), 0.3, 0.5) < 1e-6)
    True
    >>> bool(gybe_residual(pauli("XX"), 0.3, 0.5) < 1e-6)
    False
    """
    return ybe_residual(*shifted_copies(m), a, b, middle)


def half_dimension(m: Matrix) -> int:
    """The dimension of each of the two equal factors that a gate acts on."""
    half = math.isqrt(m.shape[0]) if m.ndim == 2 else 0
    if m.shape != (half**2, half**2):
        raise UsageError(f"A gate on two equal blocks has shape (n**2, n**2), not {m.shape}.")
    return half
