"""Pauli and Majorana operators, and the algebras that make a gate integrable.

Sites and Majoranas count from 0. A residual is the largest entry of what should vanish.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError, require_choice, require_positive
from yb_jax.ops.arrays import Matrix, matmul

MAX_DIMENSION = 2**12  # One complex128 operator then takes 256 MB.
_MAX_ENTRIES = 2**27

_PAULI = {
    "I": ((1, 0), (0, 1)),
    "X": ((0, 1), (1, 0)),
    "Y": ((0, -1j), (1j, 0)),
    "Z": ((1, 0), (0, -1)),
}


def require_fits(site_dimension: int, sites: int, operators: int = 1) -> None:
    """Refuses, before anything is allocated, operators that would not fit in memory."""
    require_positive(sites=sites)
    dimension = site_dimension ** min(sites, 64)
    if dimension > MAX_DIMENSION or operators * dimension**2 > _MAX_ENTRIES:
        raise UsageError(
            f"{operators} dense operator(s) on a Hilbert space of {site_dimension}**{sites}"
            " dimensions would need too much memory. Use fewer sites."
        )


def pauli(word: str) -> Matrix:
    """The tensor product that a word such as `XIZ` spells.

    >>> pauli("ZI").diagonal().real.tolist()
    [1.0, 1.0, -1.0, -1.0]

    Args:
        word: a letter of `IXYZ` for each qubit.

    Returns:
        `(2**n, 2**n)`, for `n` letters.
    """
    require_fits(2, len(word))
    for letter in word:
        require_choice("Pauli operator", letter, _PAULI)
    return jnp.asarray(functools.reduce(np.kron, (np.array(_PAULI[p], complex) for p in word)))


def majorana(index: int, qubits: int) -> Matrix:
    """Jordan-Wigner: `Z ... Z X` on qubit `index // 2` if `index` is even, and else `Z ... Z Y`.

    Args:
        index: from 0 to `2 * qubits - 1`.
        qubits: the length of the chain.

    Returns:
        `(2**qubits, 2**qubits)`.
    """
    require_fits(2, qubits)
    if not 0 <= index < 2 * qubits:
        raise UsageError(
            f"{qubits} qubits have Majoranas 0 to {2 * qubits - 1}, not {index}. Add qubits."
        )
    site = index // 2
    return pauli("Z" * site + "XY"[index % 2] + "I" * (qubits - site - 1))


def majoranas(qubits: int) -> jax.Array:
    """Every `majorana` of a chain: `gamma_0, ..., gamma_{2 qubits - 1}`.

    Args:
        qubits: the length of the chain.

    Returns:
        `(2 * qubits, 2**qubits, 2**qubits)`.
    """
    require_fits(2, qubits, operators=2 * qubits)
    return jnp.stack([majorana(index, qubits) for index in range(2 * qubits)])


def multisite_operator(omega: jax.typing.ArrayLike, first: int, qubits: int) -> Matrix:
    """`M = (omega . gamma[first : first + k]) gamma[first + k] ... gamma[first + 2k - 1]`.

    `omega` has `k` entries and is normalised here. `M` is Hermitian, squares to one, and
    anticommutes with its copies `k` Majoranas to either side.

    Args:
        omega: `(k,)`, for an odd `k`.
        first: the index of its first Majorana.
        qubits: the length of the chain.

    Returns:
        `(2**qubits, 2**qubits)`.
    """
    omega = jnp.asarray(omega)
    k = len(omega)
    if k % 2 == 0:
        raise UsageError(f"k = len(omega) must be odd, not {k}: at even k, neighbours commute.")
    unit = omega / jnp.linalg.norm(omega)
    factors = [majorana(first + k + offset, qubits) for offset in range(k)]
    head = sum(unit[offset] * majorana(first + offset, qubits) for offset in range(k))
    # A product of k + 1 Majoranas squares to -1 unless 4 divides k + 1.
    return (1j if k % 4 == 1 else 1) * matmul(jnp.asarray(head), *factors)


def ising_densities(qubits: int) -> list[Matrix]:
    """The open Ising chain's terms in the order `Z_0, X_0 X_1, Z_1, ...`.

    Args:
        qubits: the length of the chain.

    Returns:
        `2 * qubits - 1` operators.
    """
    require_fits(2, qubits, operators=2 * qubits)
    words = (
        ("Z", "XX")[index % 2].rjust(index // 2 + 1 + index % 2, "I")
        for index in range(2 * qubits - 1)
    )
    return [pauli(word.ljust(qubits, "I")) for word in words]


def commutator(a: Matrix, b: Matrix) -> Matrix:
    """`[a, b] = a b - b a`.

    Args:
        a, b: square matrices of one size.

    Returns:
        A matrix of that size.
    """
    return matmul(a, b) - matmul(b, a)


def anticommutator(a: Matrix, b: Matrix) -> Matrix:
    """`{a, b} = a b + b a`.

    Args:
        a, b: square matrices of one size.

    Returns:
        A matrix of that size.
    """
    return matmul(a, b) + matmul(b, a)


def identity_like(a: Matrix) -> Matrix:
    return jnp.eye(a.shape[-1], dtype=a.dtype)


def residual(difference: jax.Array) -> jax.Array:
    return jnp.abs(difference).max()


@jax.jit
def clifford_residual(gammas: jax.Array) -> jax.Array:
    """The residual of `{gamma_i, gamma_j} = 2 delta_ij`.

    Args:
        gammas: `(count, n, n)`.

    Returns:
        The largest entry of the difference, a scalar.
    """

    def against(pair: jax.Array) -> jax.Array:
        a, b = gammas[pair[0]], gammas[pair[1]]
        return residual(anticommutator(a, b) - 2 * (pair[0] == pair[1]) * identity_like(a))

    return jax.lax.map(against, np.stack(np.triu_indices(len(gammas)), axis=1)).max()


@jax.jit
def extraspecial_residuals(chain: Sequence[Matrix]) -> dict[str, jax.Array]:
    """The residuals of `M_j^2 = 1`, `{M_j, M_j+1} = 0`, and `[M_i, M_j] = 0` for the others.

    Args:
        chain: the operators `M_j`, in order.

    Returns:
        A scalar for each relation: `square`, `adjacent` and `distant`.
    """
    found: dict[str, list[jax.Array]] = {"square": [], "adjacent": [], "distant": []}
    found["square"] = [residual(matmul(m, m) - identity_like(m)) for m in chain]
    for (i, a), (j, b) in itertools.combinations(enumerate(chain), 2):
        name, bracket = ("adjacent", anticommutator) if j == i + 1 else ("distant", commutator)
        found[name].append(residual(bracket(a, b)))
    return {name: jnp.max(jnp.array(values), initial=0) for name, values in found.items()}


def ising_exchange_residuals(
    fields: Sequence[Matrix], bonds: Sequence[Matrix]
) -> dict[str, jax.Array]:
    """The extraspecial relations for the chain `field_0, bond_0, field_1, ...`.

    Args:
        fields: `n` operators.
        bonds: the `n - 1` between them.

    Returns:
        As `extraspecial_residuals`.
    """
    if len(bonds) != len(fields) - 1:
        raise UsageError(f"An open chain with {len(fields)} fields has {len(fields) - 1} bonds.")
    return extraspecial_residuals([*itertools.chain(*zip(fields, bonds, strict=False)), fields[-1]])
