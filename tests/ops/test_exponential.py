import jax
import numpy as np
import pytest
import scipy.linalg

from tests.helpers import gap, normal
from yb_jax import ops


@pytest.mark.parametrize("norm", [0, 1e-3, 1, 7.8, 30, 100])
def test_value_and_gradient_match_scipy(norm):
    raw, weights = normal(24, 24), normal(24, 24, seed=1)
    k = ((raw - raw.T) * norm / np.linalg.norm(raw - raw.T, 2)).astype(np.float32)
    value, pull_back = jax.vjp(ops.expm, k)
    wide = k.astype(np.float64)
    assert value.dtype == np.float32
    assert gap(value, scipy.linalg.expm(wide)) < 5e-5
    assert (
        gap(pull_back(weights)[0], scipy.linalg.expm_frechet(wide.T, weights.astype(float))[1])
        < 5e-4
    )
    assert norm < 1 or gap(value, scipy.linalg.expm(1.01 * wide)) > 1e-3


def test_a_hopeless_norm_is_nan_not_a_plausible_matrix():
    assert np.isnan(ops.expm(np.float32([[0, 1e9], [-1e9, 0]]))).all()


def test_double_precision_ends_with_its_block():
    with ops.double_precision():
        assert ops.pauli("X").dtype == np.complex128
    assert ops.pauli("X").dtype == np.complex64
