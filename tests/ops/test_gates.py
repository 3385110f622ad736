import jax
import numpy as np
import pytest

from tests.helpers import distance_from_orthogonal, gap, jitted, normal, variables_of
from tests.layers import oracles
from yb_jax.layers import Guarantee, make_mixer
from yb_jax.ops import gates

PLAIN = normal(128, 64)
MIRRORS = {
    "plain": PLAIN,
    "zero": 0 * PLAIN,
    "tiny": 1e-25 * PLAIN,
    "huge": 1e30 * PLAIN,
    "parallel": np.tile(PLAIN[:, :1], 64),
    "nearly parallel": PLAIN[:, :1] + 1e-3 * PLAIN,
}


@pytest.mark.parametrize("name", MIRRORS)
def test_the_isometry_is_a_product_of_reflections_for_any_mirrors(name):
    found, pull_back = jax.vjp(jax.jit(gates.isometry), MIRRORS[name])
    assert distance_from_orthogonal(np.float64(found)) < 2e-6
    assert gap(found, oracles.isometry(np.float64(MIRRORS[name]))) < 1e-3
    assert name == "tiny" or np.isfinite(pull_back(PLAIN)[0]).all()
    assert distance_from_orthogonal(np.float64(MIRRORS[name])) > 0.5


@pytest.mark.parametrize("expand", [1, 2])
def test_the_circuit_keeps_its_account_of_energy_for_any_parameters(expand):
    mixer, x = make_mixer("yb_circuit", expand=expand), normal(2, 50, 8)
    energy = np.square(x).sum()
    for factor in (0, 1, 1e3, 1e9):
        variables = jax.tree.map(lambda a, f=factor: np.float32(f) * a, variables_of(mixer, 4, 8))
        y, rest = (np.square(jitted(mixer, m)(variables, x)).sum() for m in (None, "remainder"))
        assert y + rest == pytest.approx(energy, rel=1e-5) and y < 0.999 * energy
    assert (Guarantee.LOSSLESS in mixer.guarantees) == (expand == 1)


@pytest.mark.parametrize(("expand", "holds"), [(1, True), (2, False)])
def test_only_without_expansion_does_the_state_hold_all_the_rest(expand, holds):
    mixer, x = make_mixer("yb_circuit", expand=expand, causal=True), normal(50, 8)
    variables = variables_of(mixer, 4, 8)
    y, state = jitted(mixer, "stream")(variables, x, mixer.init_state((), 8))
    kept = sum(np.square(a).sum() for a in (y, state.memory, gates.waiting(state.delayed)))
    assert (abs(kept / np.square(x).sum() - 1) < 1e-5) == holds
    jacobian = jax.jit(jax.jacobian(mixer.apply, 1))(variables, x[:8]).reshape(64, 64)
    assert np.linalg.norm(jacobian, 2) > 1.1
