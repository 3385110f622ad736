import jax
import numpy as np
import pytest
import scipy.linalg

from tests.helpers import distance_from_orthogonal, gap, jitted, make_mixer, normal, variables_of
from yb_jax.layers import Guarantee
from yb_jax.ops import gates

PLAIN, ISOMETRY = normal(128, 64), jax.jit(gates.isometry)


def conditioned(number):
    u, _, v = np.linalg.svd(PLAIN, full_matrices=False)
    return np.float32(u * np.geomspace(1, 1 / number, 64) @ v)


INDEPENDENT = {
    "plain": PLAIN,
    "square": PLAIN[:64],
    "tiny": 1e-25 * PLAIN,
    "huge": 1e30 * PLAIN,
    "conditioned": conditioned(1e3),
}
DEPENDENT = {
    "zero": 0 * PLAIN,
    "parallel": np.tile(PLAIN[:, :1], 64),
    "a zero column": PLAIN * (np.arange(64) > 0),
}


@pytest.mark.parametrize("name", INDEPENDENT)
def test_the_isometry_is_the_polar_factor(name):
    matrix = np.float64(INDEPENDENT[name])
    assert gap(ISOMETRY(np.float32(matrix)), scipy.linalg.polar(matrix)[0]) < 2e-4
    assert gap(np.linalg.qr(matrix)[0], scipy.linalg.polar(matrix)[0]) > 0.01


@pytest.mark.parametrize("name", ["plain", "square"])
def test_the_isometrys_gradient_is_the_polar_factors(name):
    matrix = np.float64(INDEPENDENT[name])
    weights, step = matrix[::-1], 1e-6 * np.roll(matrix, 1)
    ahead, behind = ((scipy.linalg.polar(matrix + s)[0] * weights).sum() for s in (step, -step))
    (gradient,) = jax.vjp(ISOMETRY, np.float32(matrix))[1](np.float32(weights))
    assert (gradient * step).sum() == pytest.approx((ahead - behind) / 2, rel=1e-3)


def test_any_matrix_gives_an_isometry():
    """Also where the few steps end and the many begin, and where those give up."""
    numbers = [*np.geomspace(5, 50, 40), *np.geomspace(1e2, 1e12, 21)]
    for matrix in [*INDEPENDENT.values(), *DEPENDENT.values(), *map(conditioned, numbers)]:
        assert distance_from_orthogonal(np.float64(ISOMETRY(np.float32(matrix)))) < 2e-6
        assert distance_from_orthogonal(np.float64(matrix)) > 0.1


def test_a_dependent_matrix_leaves_the_others_of_its_batch_alone():
    found = ISOMETRY(np.stack([0 * PLAIN, PLAIN]))
    assert gap(found[0], np.eye(128, 64)) == 0 and gap(found[1], ISOMETRY(PLAIN)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("expand", [1, 2])
def test_the_circuit_keeps_its_account_of_energy_for_any_parameters(expand):
    mixer, x = make_mixer("yb_circuit", expand=expand), normal(2, 50, 8)
    energy = np.square(x).sum()
    for factor in (0, 1, 1e3, 1e9):
        variables = jax.tree.map(lambda a, f=factor: np.float32(f) * a, variables_of(mixer, 4, 8))
        y, rest = (np.square(jitted(mixer, m)(variables, x)).sum() for m in (None, "remainder"))
        assert y + rest == pytest.approx(energy, rel=1e-5) and y < 0.999 * energy
    assert (Guarantee.LOSSLESS in mixer.guarantees) == (expand == 1)


@pytest.mark.slow
@pytest.mark.parametrize(("expand", "holds"), [(1, True), (2, False)])
def test_only_without_expansion_does_the_state_hold_all_the_rest(expand, holds):
    mixer, x = make_mixer("yb_circuit", expand=expand, causal=True), normal(50, 8)
    variables = variables_of(mixer, 4, 8)
    y, state = jitted(mixer, "stream")(variables, x, mixer.init_state((), 8))
    kept = sum(np.square(a).sum() for a in (y, state.memory, gates.waiting(state.delayed)))
    assert (abs(kept / np.square(x).sum() - 1) < 1e-5) == holds
    jacobian = jax.jit(jax.jacobian(mixer.apply, 1))(variables, x[:8]).reshape(64, 64)
    assert np.linalg.norm(jacobian, 2) > 1.1
