"""The layers in someone else's model: `causal`, sharded weights, other lengths, and `verify`."""

import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding

from tests.helpers import gap, make_mixer, nnx, normal, our_nnx, tiny_config, tree_gap
from yb_jax import layers
from yb_jax.errors import UsageError
from yb_jax.layers import MIXERS, Guarantee, check_mixer, param_groups
from yb_jax.training import load_run, train

KEY = jax.random.key(0, impl="rbg")
PUBLISHED_CAUSAL = {"mamba2", "mamba3", "gated_deltanet", "deltaproduct", "kda", "rg_lru"}


def test_every_mixer_takes_causal_and_refuses_only_what_it_cannot_be():
    refused = {True: set(), False: set(), None: set()}
    for name in MIXERS:
        for causal, names in refused.items():
            try:
                mixer = layers.make_mixer(name, **({} if causal is None else {"causal": causal}))
            except UsageError as error:
                assert "causal" in str(error)
                names.add(name)
            else:
                assert not causal or Guarantee.CAUSAL in mixer.guarantees
    flows = {name for name, kind in MIXERS.items() if issubclass(kind, layers.FlowMixer)}
    assert refused == {
        True: flows | {"fnet", "yb_brickwall"},
        False: {"yb_causal"},
        None: PUBLISHED_CAUSAL,
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXERS)
def test_weights_that_are_split_over_a_model_axis_change_nothing(name):
    mixer, x = make_mixer(name), normal(2, 8, 8)
    variables = jax.tree.map(lambda a: 0.3 * normal(*a.shape), jax.eval_shape(mixer.init, KEY, x))
    passes = jax.jit(jax.value_and_grad(lambda v, x: jnp.sin(mixer.apply(v, x)).sum(), (0, 1)))
    mesh = jax.make_mesh((2, 2), ("data", "model"))

    def split(array, axis):
        spec = [None] * array.ndim
        if array.ndim > 1 and array.shape[axis] % 2 == 0:
            spec[axis] = "model"
        return jax.device_put(array, NamedSharding(mesh, jax.P(*spec)))

    with jax.set_mesh(mesh):
        by_rows, by_columns = (
            jax.tree.map(lambda a, n=n: split(a, n), variables) for n in (-2, -1)
        )
        passes.trace(by_rows, placed := jax.device_put(x, NamedSharding(mesh, jax.P("data"))))
        found = jax.device_get(passes(by_columns, placed))
    assert tree_gap(found, passes(variables, x)) < 1e-3


@pytest.mark.parametrize("kind", ["yb", "s4d_lin", "transformer", "yb_circuit", "rg_lru"])
def test_kernel_init_starts_the_matrices_and_may_partition_them(kind):
    init = nn.with_partitioning(nn.initializers.ones, (None, "model"))
    shapes = jax.eval_shape(make_mixer(kind, kernel_init=init).init, KEY, normal(8, 8))
    specs = [spec for spec in jax.tree.leaves(nn.get_partition_spec(shapes)) if spec != jax.P()]
    assert specs and all(spec[-1] == "model" and not any(spec[:-1]) for spec in specs)


def test_nnx_partitions_too():
    init = nnx.with_partitioning(nnx.initializers.ones, (None, "model"))
    with jax.set_mesh(jax.make_mesh((2, 2), ("data", "model"))):
        mixer = our_nnx.make_mixer("gated_conv", 8, rngs=nnx.Rngs(0), kernel_init=init)
    matrix = mixer.bridge.into__weight[...]
    assert matrix.sharding.spec == jax.P(None, "model") and np.asarray(matrix).min() == 1


@pytest.mark.parametrize("kind", ["yb", "yb_tower"])
def test_hops_from_half_the_ring_up_start_at_zero_and_get_no_gradient(kind):
    mixer, x = make_mixer(kind), normal(16, 4)

    def reaching(tree):
        sine = np.asarray(tree["params"]["sine__filter"])
        hops = np.arange(1, 33) if kind == "yb" else 2 ** np.arange(len(sine))
        return hops[sine.any(1)].max()

    slope = jax.jit(jax.grad(lambda v: jnp.sin(mixer.apply(v, x)).sum()))
    short, long = (jax.jit(mixer.init)(KEY, normal(length, 32)[:, :4]) for length in (16, 128))
    assert reaching(short) < 8 <= reaching(long) and reaching(slope(long)) < 8


@jax.custom_vjp
def wrongly_summed(x):
    return x.cumsum(-2)


wrongly_summed.defvjp(lambda x: (x.cumsum(-2), None), lambda _, g: (g.cumsum(-2),))
FAULTS = {
    "later token": lambda x: (
        x + (np.arange(x.shape[-2]) == 511)[None, :, None] * jnp.roll(x, -1, -2)
    ),
    "finite differences: an error": wrongly_summed,
    "no gradient": jax.lax.stop_gradient,
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_control_verify_fails_a_late_leak_and_a_wrong_or_missing_gradient(fault):
    class Faulty(nn.Module):
        causal: bool = True

        def __call__(self, x, mask=None):
            return FAULTS[fault](x if mask is None else jnp.where(mask[..., None], x, 0))

    with pytest.raises(AssertionError, match=f"(?s)fails 1 check.*{fault}"):
        check_mixer(Faulty, longest=64)


NNX_LAYER = """
import jax.numpy as jnp
from flax import nnx
from my_ops.sums import mixed

class Mine(nnx.Module):
    def __init__(self, channels, *, rngs, start=0.5):
        self.maps = nnx.List([nnx.Linear(channels, channels, use_bias=False, rngs=rngs)])
        self.rate__pole = nnx.Param(jnp.array(start))

    def __call__(self, x, mask=None):
        x = x if mask is None else jnp.where(mask[..., None], x, 0)
        return (self.rate__pole * mixed(self.maps[0](x))).astype(x.dtype)
"""


@pytest.mark.slow
def test_an_nnx_layer_trains_and_its_score_belongs_to_the_modules_it_imports(tmp_path, monkeypatch):
    assert nnx.Module
    monkeypatch.setattr("sys.path", [*sys.path])
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    (tmp_path / "my_ops").mkdir()
    (tmp_path / "my_ops/__init__.py").write_text("from . import sums")
    (helper := tmp_path / "my_ops/sums.py").write_text("def mixed(x): return x.cumsum(-2)")
    (tmp_path / "mine.py").write_text(NNX_LAYER)
    config = tiny_config(f"{tmp_path}/mine.py:Mine", options={"start": 0.25}, steps=2)
    check_mixer(config.spec.parts[0].module, longest=64)
    train(config, tmp_path / "run")
    before, own = (
        (run := load_run(tmp_path / "run")).probabilities([[1, 2, 3]]),
        run.params["block_0"]["mixer"],
    )
    assert param_groups(own)["nnx"]["rate__pole"] == "pole"
    assert 0 < abs(own["nnx"]["rate__pole"] - 0.25) < 0.003

    helper.write_text("def mixed(x): return -x")
    edited = tiny_config(f"{tmp_path}/mine.py:Mine", options={"start": 0.25}, steps=2)
    with pytest.raises(UsageError, match="has been edited"):
        train(edited, tmp_path / "run")
    with pytest.raises(UsageError, match="has changed"):
        load_run(tmp_path / "run")
    copy = load_run(tmp_path / "run", f"{tmp_path}/run/mixer/Mine.py:Mine")
    assert gap(copy.probabilities([[1, 2, 3]]), before) == 0

    # A run that stored no fingerprint of the helpers goes on under the one that it has.
    path = tmp_path / "run/run.json"
    path.write_text(path.read_text().replace(config.mixer_code, config.mixer_code[:12]))
    assert train(edited, tmp_path / "run") and load_run(tmp_path / "run")
