"""Finding integrable gates by gradient descent."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from yb_jax.errors import require_choice
from yb_jax.ops.arrays import Matrix, matmul
from yb_jax.ops.exponential import expm
from yb_jax.ops.integrable.algebra import anticommutator
from yb_jax.ops.integrable.yang_baxter import (
    braid_difference,
    gybe_residual,
    r_matrix,
    shifted_copies,
)

_TRAINING_RAPIDITIES = ((0.3, 0.5), (-0.4, 0.7), (0.6, -0.2))
_HELD_OUT_RAPIDITIES = (0.45, 0.35)


def involution(raw: jax.Array) -> Matrix:
    """`M = U D U^dagger`, with `U = exp(A - A^dagger)`, `A = raw[0] + i raw[1]` and `D = +-1`.

    `M` is Hermitian, traceless and squares to one for every `raw` of shape `(2, n, n)`, `n` even.

    Args:
        raw: `(2, n, n)`, real.

    Returns:
        `(n, n)`, complex.
    """
    a = jax.lax.complex(raw[0], raw[1])
    unitary = expm(a - a.conj().T)
    signs = jnp.where(2 * jnp.arange(len(a)) < len(a), 1, -1)
    return matmul(unitary * signs[None, :], unitary.conj().T)


def anticommutator_loss(m: Matrix) -> jax.Array:
    """`|M12 M23 + M23 M12|^2`. For an involution, zero implies the Yang-Baxter equation.

    Args:
        m: a gate `(n**2, n**2)` on two sites of dimension `n`.

    Returns:
        The squared Frobenius norm.
    """
    return _squared_norm(anticommutator(*shifted_copies(m)))


class LearnedGates(NamedTuple):
    """One entry a restart. `residuals` are of the equation, at rapidities not trained on."""

    gates: jax.Array
    losses: jax.Array
    residuals: jax.Array


@functools.partial(jax.jit, static_argnames=("objective", "restarts", "steps"))
def learn_gates(
    key: jax.Array,
    objective: str = "surrogate",
    restarts: int = 6,
    steps: int = 800,
    learning_rate: float = 0.05,
) -> LearnedGates:
    """Runs Adam on two-qubit gates from several random starts at once.

    `surrogate` minimises `anticommutator_loss` over involutions. `direct` minimises the
    equation's own residual over Hermitian gates, kept at an involution's norm since `M = 0`
    solves the equation too.

    Args:
        key: seeds the starts.
        objective: `surrogate` or `direct`.
        restarts: the number of starts.
        steps, learning_rate: Adam's.

    Returns:
        Each restart's gate, its loss, and its residual at rapidities that it was not trained on.
    """
    import optax  # Here, so that importing the layers loads JAX and Flax alone.

    require_choice("objective", objective, ("surrogate", "direct"))
    gate, loss = (
        (involution, anticommutator_loss) if objective == "surrogate" else (_hermitian, _braid_loss)
    )
    optimizer = optax.adam(learning_rate)

    def descend(carry: Any, _: None) -> tuple[Any, None]:
        raw, state = carry
        updates, state = optimizer.update(jax.grad(lambda r: loss(gate(r)))(raw), state)
        return (optax.apply_updates(raw, updates), state), None

    def restart(raw: jax.Array) -> LearnedGates:
        (raw, _), _ = jax.lax.scan(descend, (raw, optimizer.init(raw)), length=steps)
        m = gate(raw)
        return LearnedGates(m, loss(m), gybe_residual(m, *_HELD_OUT_RAPIDITIES))

    return jax.vmap(restart)(0.3 * jax.random.normal(key, (restarts, 2, 4, 4)))


def _hermitian(raw: jax.Array) -> Matrix:
    m = jax.lax.complex(raw[0] + raw[0].T, raw[1] - raw[1].T)
    return m * jnp.sqrt(len(m) / _squared_norm(m))


def _braid_loss(m: Matrix) -> jax.Array:
    left, right = (functools.partial(r_matrix, copy) for copy in shifted_copies(m))
    differences = [braid_difference(left, right, a, b, a + b) for a, b in _TRAINING_RAPIDITIES]
    return _squared_norm(jnp.stack(differences))


def _squared_norm(x: jax.Array) -> jax.Array:
    return (jnp.square(x.real) + jnp.square(x.imag)).sum()
