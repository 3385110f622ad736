"""The experiments that need no training data. They run in float64."""

import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.paper.claims import Claim, at_least, at_most
from yb_jax import ops
from yb_jax.comparison.report.style import new_figure, save_figure

_ZERO = at_most(1e-12)


@ops.double_precision()
def primitive(out: Path) -> list[Claim]:
    random = np.random.RandomState(0)
    omega = random.uniform(-1, 1, 3)
    chain = [ops.multisite_operator(omega, first, qubits=6) for first in (0, 3, 6)]
    algebra = ops.extraspecial_residuals(chain)
    rapidities = random.uniform(-1, 1, (8, 2))
    right = max(float(ops.ybe_residual(*chain[:2], a, b)) for a, b in rapidities)
    wrong = max(float(ops.ybe_residual(*chain[:2], a, b, a - b)) for a, b in rapidities)
    angles = [ops.gudermannian(u) for u in (0.3, 0.8, 0.5)]
    return [
        Claim("Majoranas anticommute", "0", ops.clifford_residual(ops.majoranas(6)), _ZERO),
        Claim("M squares to one", "1e-16", algebra["square"], _ZERO),
        Claim("Adjacent M anticommute", "0", algebra["adjacent"], _ZERO),
        Claim("Distant M commute", "1e-18", algebra["distant"], _ZERO),
        Claim("The (d,6,3) equation holds", "1e-15", right, _ZERO),
        Claim("Control: a wrong addition law breaks it", "1.7", wrong, at_least(0.1)),
        Claim(
            "The rotation obeys the equation in the Gudermannian angle",
            "",
            ops.rotation_ybe_residual(*angles),
            _ZERO,
        ),
        Claim(
            "Control: additive angles break it",
            "",
            ops.rotation_ybe_residual(0.3, 0.8, 0.5),
            at_least(0.01),
        ),
    ]


@ops.double_precision()
def gate(out: Path) -> list[Claim]:
    surrogate, direct = (
        ops.learn_gates(jax.random.key(0), name) for name in ("surrogate", "direct")
    )
    return [
        Claim(
            "The surrogate falls, best of 6 restarts",
            "1e-14",
            surrogate.losses.min(),
            at_most(1e-6),
        ),
        Claim(
            "The equation then holds, best restart",
            "1e-14",
            surrogate.residuals.min(),
            at_most(1e-5),
        ),
        Claim(
            "The surrogate is reliable: share of restarts with a residual below 1e-3",
            "reliably",
            (surrogate.residuals < 1e-3).mean(),
            at_least(0.8),
            "Adam at a constant rate of 0.05 leaves a minimum again once its gradients vanish,"
            " so a restart's last step need not be its best.",
        ),
        Claim(
            "Control: the direct residual stalls: share of restarts below 1e-3",
            "often stalls",
            (direct.residuals < 1e-3).mean(),
            at_most(0.5),
            "Our direct search fixes the gate's norm, which rules out M = 0 and conditions the"
            " problem. It also admits trivial solutions, such as the identity.",
        ),
    ]


@ops.double_precision()
def depth(out: Path) -> list[Claim]:
    length, channels, depths = 8, 4, (1, 2, 4, 8, 16, 32)
    random, block = np.random.RandomState(0), 2 * channels

    def wall(layers: int) -> np.ndarray:
        angles = jnp.full((layers, 2, channels), 0.7)
        jacobian = jax.jacobian(lambda x: ops.brickwall(x, angles))(jnp.zeros((length, channels)))
        return np.reshape(jacobian, (length * channels, -1))

    def repeated(two_token_gate: np.ndarray) -> list[np.ndarray]:
        layer = np.eye(length * channels)
        for first in (*range(0, length - 1, 2), *range(1, length - 1, 2)):
            rows = slice(first * channels, first * channels + block)
            layer[rows] = two_token_gate @ layer[rows]
        return [np.linalg.matrix_power(layer, layers) for layers in depths]

    jacobians = {
        "integrable": [wall(layers) for layers in depths],
        "random orthogonal": repeated(np.linalg.qr(random.normal(size=(block, block)))[0]),
        "random generic": repeated(random.normal(size=(block, block)) / block**0.5),
    }
    condition = {name: np.linalg.cond(np.array(maps)) for name, maps in jacobians.items()}
    figure, ((panel,),) = new_figure(1, 1)
    for (name, values), marker in zip(condition.items(), "oxs", strict=True):
        panel.semilogy(depths, values, marker=marker, label=name)
    panel.set(xlabel="depth", ylabel="condition number", title="Conditioning against depth")
    panel.legend(frameon=False)
    save_figure(figure, out / "depth.png")
    return [
        Claim(
            "Integrable gates: condition number less 1, to depth 32",
            "0",
            condition["integrable"].max() - 1,
            at_most(1e-10),
        ),
        Claim(
            "Control: orthogonal gates do as well",
            "0",
            condition["random orthogonal"].max() - 1,
            at_most(1e-10),
        ),
        Claim(
            "Control: generic gates, at depth 32 (float64 saturates near 1e17)",
            "1e18",
            condition["random generic"][-1],
            at_least(1e6),
        ),
    ]


@ops.double_precision()
def transfer(out: Path) -> list[Claim]:
    random = np.random.RandomState(0)
    noise = random.normal(size=(4, 4)) + 1j * random.normal(size=(4, 4))
    noise = (noise + noise.conj().T) / 2

    def commutator_norm(m: jax.Array | np.ndarray) -> float:
        unit = jnp.asarray(2 * m / np.linalg.norm(m))
        family = [ops.transfer_matrix(unit, u, sites=4) for u in (-0.6, -0.2, 0.3, 0.7)]
        return max(
            float(np.linalg.norm(ops.commutator(a, b)))
            for a, b in itertools.combinations(family, 2)
        )

    norms = [
        commutator_norm(ops.pauli("XY") + e * noise / np.linalg.norm(noise))
        for e in (0, 0.05, 0.2, 0.4)
    ]
    return [
        Claim("Transfer matrices commute at the integrable point", "1e-15", norms[0], _ZERO),
        *(
            Claim(f"Control: not when perturbed by {e}", paper, norm, at_least(1e-3))
            for e, paper, norm in zip(
                (0.05, 0.2, 0.4), ("1.2", "3.8", "4.0"), norms[1:], strict=True
            )
        ),
        Claim(
            "The commutator grows with the perturbation: smallest rise",
            "0.2",
            np.diff(norms).min(),
            at_least(0),
        ),
        Claim(
            "Control: a random gate of the same norm", "1e3", commutator_norm(noise), at_least(1e-3)
        ),
    ]
