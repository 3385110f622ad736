"""The rewrites for one CPU device give what the plain operations give."""

import jax
import numpy as np
import pytest

from tests.helpers import make_mixer, normal, tree_gap, variables_of
from yb_jax.ops import cpu


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "loops"),
    [
        ("yb", {"num_basis": 4}, True),
        ("s4d_lin", {"num_modes": 2}, True),
        ("fnet", {}, True),
        ("transformer", {"num_heads": 1}, False),
    ],
)
def test_values_and_derivatives_are_those_of_several_devices(monkeypatch, name, options, loops):
    mixer, x = make_mixer(name, **options), normal(6, 36, 4)
    variables = variables_of(mixer, 36, 4)

    def derivatives():
        def loss(variables, x):
            return jax.numpy.sin(mixer.apply(variables, x)).sum()

        def all_of_them(*both):
            mapped = jax.vmap(jax.grad(loss, 1), (None, 0))(both[0], both[1].reshape(2, 3, 36, 4))
            return jax.jvp(jax.value_and_grad(loss, (0, 1)), both, both), mapped

        program = str(jax.make_jaxpr(loss)(variables, x))
        return jax.jit(all_of_them)(variables, x), "scan" in program

    monkeypatch.setattr(cpu, "_PIECE_VALUES", 2 * 36 * 4)
    plain, looped = derivatives()
    assert not looped
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    rewritten, looped = derivatives()
    assert looped == loops
    scale = max(np.abs(leaf).max() for leaf in jax.tree.leaves(plain))
    assert tree_gap(rewritten, plain) < 1e-5 * scale
