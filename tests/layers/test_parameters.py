"""Parameters at the edges: 16 bits, vanishing damping, and stacking."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.helpers import builder, gap, make_mixer, normal, variables_of
from yb_jax.layers import MIXERS, Guarantee, param_groups
from yb_jax.models import Block

X = normal(1, 64, 8)


@pytest.mark.parametrize("name", MIXERS)
def test_only_matrices_and_filter_weights_are_stored_in_bfloat16(name):
    shapes = jax.eval_shape(make_mixer(name, param_dtype=jnp.bfloat16).init, jax.random.key(0), X)
    groups = jax.tree.leaves(param_groups(shapes))
    for (path, leaf), group in zip(jax.tree.leaves_with_path(shapes), groups, strict=True):
        narrow = group in ("weight", "filter") or path[-1].key == "bias"  # Biases start at zero.
        assert leaf.dtype == (jnp.bfloat16 if narrow else jnp.float32), path


@pytest.mark.slow
@pytest.mark.parametrize("name", ["yb_multiscale", "s4d_lin", "lru", "s5"])
def test_outputs_and_gradients_stay_finite_as_damping_and_steps_vanish(name):
    mixer = make_mixer(name)
    params = variables_of(mixer, 64, 8).get("params", {})
    rates = [key for key in params if key.startswith(("log_damping", "log_step", "nu_"))]
    run = jax.jit(jax.value_and_grad(lambda p: jnp.square(mixer.apply({"params": p}, X)).sum()))
    for keys in (*([key] for key in rates), rates):
        for value in (-20, -200):
            energy, gradients = run(params | {k: np.full_like(params[k], value) for k in keys})
            assert all(np.isfinite(a).all() for a in jax.tree.leaves((energy, gradients)))
            if Guarantee.ORTHOGONAL in mixer.guarantees:
                assert gap(energy / np.square(X).sum(), 1) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXERS)
def test_stacking_blocks_changes_no_group(name):
    class Stack(nn.Module):
        @nn.compact
        def __call__(self, x):
            scan = nn.scan(
                lambda block, h, _: (block(h), None),
                variable_axes={"params": 0},
                split_rngs={"params": True},
                length=2,
            )
            return scan(Block(builder(name), gate="gain", name="block"), x, None)[0]

    alone, stacked = (
        param_groups(jax.eval_shape(model.init, jax.random.key(0), X)["params"])
        for model in (Block(builder(name), gate="gain"), Stack())
    )
    assert stacked["block"] == alone and alone["gain"] == "no_decay"
