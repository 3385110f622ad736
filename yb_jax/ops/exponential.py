"""A matrix exponential that stays accurate in float32."""

import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError
from yb_jax.ops.arrays import Matrix, matmul, widen

_MAX_SQUARINGS = 24  # Past a norm of 2**24, float32 cannot tell one turn from the next.


@jax.jit
def expm(generator: Matrix) -> Matrix:
    """`exp(generator)` by scaling, a Taylor series and squaring.

    `jax.scipy.linalg.expm` loses three digits in float32 by norm 8, and `eigh` has no gradient
    at repeated eigenvalues. This is a polynomial, so derivatives of every order exist everywhere.
    A norm above `2**24` gives NaN.

    Args:
        generator: a square matrix.

    Returns:
        A matrix of its size, in at least float32.
    """
    require_square(generator)
    generator = widen(generator)
    norm = jax.lax.stop_gradient(jnp.abs(generator).sum(axis=0).max())
    squarings = jnp.ceil(jnp.log2(jnp.maximum(norm, 1.0)))
    scaled = generator * jnp.where(squarings > _MAX_SQUARINGS, jnp.nan, 0.5**squarings)

    # Carrying exp(A) - 1 keeps the digits that adding the identity would round away.
    terms = 10 if jnp.finfo(generator.dtype).bits == 32 else 18
    excess = scaled / terms
    for order in range(terms - 1, 0, -1):
        excess = (scaled + matmul(scaled, excess)) / order

    def square(excess: Matrix, index: jax.Array) -> tuple[Matrix, None]:
        return jax.lax.cond(index < squarings, _square_excess, lambda e: e, excess), None

    excess, _ = jax.lax.scan(square, excess, jnp.arange(_MAX_SQUARINGS, dtype=norm.dtype))
    return jnp.eye(len(generator), dtype=generator.dtype) + excess


def require_square(generator: Matrix) -> None:
    if generator.ndim != 2 or generator.shape[0] != generator.shape[1]:
        raise UsageError(f"A generator must be a square matrix, not of shape {generator.shape}.")


def _square_excess(excess: Matrix) -> Matrix:
    return 2 * excess + matmul(excess, excess)
