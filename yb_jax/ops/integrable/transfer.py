"""Commuting families: transfer matrices, and the charges that the boost operator generates."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError, require_positive
from yb_jax.ops.arrays import Matrix, Scalar
from yb_jax.ops.integrable.algebra import commutator, require_fits
from yb_jax.ops.integrable.yang_baxter import half_dimension, r_matrix
from yb_jax.ops.precision import exact


@functools.partial(jax.jit, static_argnames="sites")
def monodromy(m: Matrix, rapidity: Scalar, sites: int) -> jax.Array:
    """`T = R_{a,N} ... R_{a,1}` with `R = (1 + tan(rapidity) M) SWAP`.

    Args:
        m: a gate `(n**2, n**2)` on two sites of dimension `n`.
        rapidity: the spectral parameter.
        sites: `N`.

    Returns:
        An array with the axes (auxiliary out, chain out, auxiliary in, chain in).
    """
    d = half_dimension(m)
    require_positive(sites=sites)
    require_fits(d, sites + 1)
    gate = r_matrix(m, rapidity).reshape(d, d, d, d).swapaxes(2, 3)
    total = gate
    for _ in range(sites - 1):
        size = total.shape[1] * d
        total = jnp.einsum("aibj,bkcl->akiclj", gate, total, precision=exact()).reshape(
            d, size, d, size
        )
    return total


def transfer_matrix(m: Matrix, rapidity: Scalar, sites: int) -> Matrix:
    """`tr_a T`, the `monodromy`'s trace over the auxiliary site. Integrable gates' commute.

    Args:
        m, rapidity, sites: as in `monodromy`.

    Returns:
        `(n**sites, n**sites)`.
    """
    return jnp.trace(monodromy(m, rapidity, sites), axis1=0, axis2=2)


def boost_operator(chain: Sequence[Matrix]) -> Matrix:
    """`B = sum_j j M_j`.

    Args:
        chain: the operators `M_j`, in order.

    Returns:
        A matrix of their size.
    """
    return jnp.asarray(sum(index * m for index, m in enumerate(chain)))


def boost_charges(ring: Sequence[Matrix], count: int) -> list[Matrix]:
    """The first `count` charges of `I_1 = sum_j M_j` under `I_{r+1} = [B, I_r] / r`, on a ring.

    `B` grows along the chain, so it does not exist on a ring, and on an open chain its charges
    fail at the ends. But the recursion is local. On a string `M_j ... M_{j+r-1}`, only the terms
    of `B` at and beside its ends contribute, and these can be numbered around the ring. The
    charges commute exactly when `ring` obeys the extraspecial relations, its last and first
    members being neighbours. The even charges are anti-Hermitian.

    Args:
        ring: the operators `M_j`, in order.
        count: at most one less than their number.

    Returns:
        `I_1` to `I_count`.
    """
    require_positive(count=count)
    size = len(ring)
    if count > size - 1:
        raise UsageError(
            f"A ring of {size} operators has room for {size - 1} charges, not {count}."
        )
    # With T_r the sum of all strings of r neighbours, [B, T_r] = -2r (T_{r+1} + T_{r-1}), T_0 = 0.
    strings, sums = list(ring), [sum(ring)]
    for reach in range(1, count):
        strings = [commutator(s, ring[(j + reach) % size]) / 2 for j, s in enumerate(strings)]
        sums.append(sum(strings))
    weights, charges = np.eye(count + 1)[0], []
    reaches = np.arange(1, count + 2)
    for order in range(1, count + 1):
        charges.append(jnp.asarray(sum(float(w) * t for w, t in zip(weights, sums, strict=False))))
        flux = -2 * reaches * weights / order
        weights = np.append(0, flux[:-1]) + np.append(flux[1:], 0)
    return charges
