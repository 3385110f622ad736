"""The bridge from operators on `2**n` dimensions to rotations of `2n` numbers."""

import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError
from yb_jax.ops.arrays import Matrix, Scalar, matmul
from yb_jax.ops.exponential import require_square
from yb_jax.ops.integrable.algebra import identity_like, residual
from yb_jax.ops.integrable.yang_baxter import braid_difference
from yb_jax.ops.parameterizations import antisymmetric
from yb_jax.ops.precision import exact

_MAX_MODES = 26


def free_fermion_gate(first: Matrix, second: Matrix, angle: Scalar) -> Matrix:
    """The unitary `exp(-angle gamma_a gamma_b / 2)` of two different Majoranas.

    Args:
        first, second: `gamma_a` and `gamma_b`.
        angle: by which the gate turns one into the other.

    Returns:
        A matrix of their size.
    """
    return jnp.cos(angle / 2) * identity_like(first) - jnp.sin(angle / 2) * matmul(first, second)


@jax.jit
def single_particle_action(gate: Matrix, gammas: jax.Array) -> Matrix:
    """`O` in `U gamma_j U^dagger = sum_i O[i, j] gamma_i`. Orthogonal if the gate is free.

    Args:
        gate: `U`, of shape `(n, n)`.
        gammas: `(count, n, n)`, as from `majoranas`.

    Returns:
        `(count, count)`, real.
    """
    moved = jnp.einsum("ab,jbc,dc->jad", gate, gammas, gate.conj(), precision=exact())
    return jnp.einsum("iab,jba->ij", gammas, moved, precision=exact()).real / len(gate)


def rotation(angle: Scalar, first: int = 0, size: int = 2) -> Matrix:
    """The brick wall's gate `[[cos, -sin], [sin, cos]]`, within an identity.

    Args:
        angle: in radians.
        first: it turns the coordinates `first` and `first + 1`.
        size: the number of coordinates.

    Returns:
        `(size, size)`.
    """
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    block = jnp.array([[cos, -sin], [sin, cos]])
    return jnp.eye(size, dtype=block.dtype).at[first : first + 2, first : first + 2].set(block)


def gudermannian(rapidity: Scalar) -> jax.Array:
    """`2 arctan(tanh u)`: the angle at which the rotation obeys the Yang-Baxter equation.

    Args:
        rapidity: `u`.

    Returns:
        The angle, in radians.
    """
    return 2 * jnp.arctan(jnp.tanh(rapidity))


@jax.jit
def rotation_ybe_residual(a: Scalar, middle: Scalar, b: Scalar) -> jax.Array:
    """The residual of `G12(a) G23(middle) G12(b) = G23(b) G12(middle) G23(a)`.

    Args:
        a, middle, b: the angles of the three rotations `G`.

    Returns:
        The largest entry of the difference, a scalar.
    """
    return residual(
        braid_difference(lambda t: rotation(t, 0, 3), lambda t: rotation(t, 1, 3), a, b, middle)
    )


def ising_generator(sites: int, field: Scalar) -> Matrix:
    """`K` with `H = (i/4) gamma^T K gamma`, for the open chain `H = -field sum Z - sum XX`.

    Args:
        sites: the length of the chain.
        field: the strength of the transverse field.

    Returns:
        `(2 * sites, 2 * sites)`, antisymmetric.
    """
    hops = jnp.where(jnp.arange(2 * sites - 1) % 2 == 0, field, 1.0)
    return antisymmetric(jnp.diag(2 * hops, k=1))


def many_body_spectrum(generator: Matrix) -> jax.Array:
    """All `2**n` energies `sum_k +-e_k / 2`, ascending, where `+-i e_k` are `K`'s eigenvalues.

    Args:
        generator: `K`, antisymmetric and of shape `(2n, 2n)`.

    Returns:
        `(2**n,)`.
    """
    require_square(generator)
    modes = len(generator) // 2
    if modes > _MAX_MODES:
        raise UsageError(
            f"2**{modes} energies would need too much memory. Use at most {_MAX_MODES} sites."
        )
    energies = jnp.zeros(1)
    for mode in jnp.linalg.eigvalsh(1j * generator)[len(generator) - modes :]:
        energies = jnp.concatenate([energies - mode / 2, energies + mode / 2])
    return jnp.sort(energies)
