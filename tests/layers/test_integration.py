"""The layers inside other people's programs."""

import re

import flax.linen as nn
import jax
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from tests.helpers import (
    SHARED,
    builder,
    gap,
    jitted,
    make_mixer,
    nnx,
    normal,
    our_nnx,
    passes,
    tree_gap,
    variables_of,
)
from yb_jax.layers import MIXERS, param_groups
from yb_jax.ops.platform import compiling_for

X = normal(4, 38, 8)


def value_and_gradient(mixer):
    return jax.jit(
        jax.value_and_grad(lambda v, x, mask: jax.numpy.sin(mixer.apply(v, x, mask)).mean())
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXERS)
def test_a_sharded_batch_under_plain_jit_is_right_and_never_gathered(name):
    mixer, x = make_mixer(name), normal(4, 150, 8) if name == "transformer" else normal(*SHARED)
    variables, arrays = variables_of(mixer, *X.shape[1:]), (x, x[..., 0] > -1, np.cos(x) / x.size)
    expected = passes(mixer)(variables, *arrays)
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = Mesh(np.array(jax.devices()), ("data",), axis_types=(kind,))
        with jax.set_mesh(mesh):
            batch = jax.device_put(arrays, NamedSharding(mesh, PartitionSpec("data")))
            compiled = passes(mixer).lower(variables, *batch).compile()
            assert tree_gap(compiled(variables, *batch), expected) < 1e-4
        assert "all-gather" not in compiled.as_text()


def test_control_the_fft_back_end_does_gather():
    if jax.__version_info__ >= (0, 11):
        pytest.skip("A later JAX may partition an FFT over the batch.")
    mixer, mesh = make_mixer("yb", backend="fft"), Mesh(np.array(jax.devices()), ("data",))
    with jax.set_mesh(mesh):
        batch = jax.device_put((X, X[..., 0] > -1), NamedSharding(mesh, PartitionSpec("data")))
        lowered = value_and_gradient(mixer).lower(variables_of(mixer, *X.shape[1:]), *batch)
        assert "all-gather" in lowered.compile().as_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXERS)
def test_scan_remat_and_shard_map_trace_with_gradients(name):
    model = stacked(name)
    variables = jax.eval_shape(model.init, jax.random.key(0), X, None)
    mesh, split = Mesh(np.array(jax.devices()), ("data",)), PartitionSpec("data")

    def loss(v, x):
        return jax.lax.pmean(model.apply(v, x, None)[0].sum(), "data")

    step = jax.shard_map(
        jax.grad(loss), mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=PartitionSpec()
    )
    gradients = jax.eval_shape(step, variables, X)
    assert jax.tree.map(np.shape, gradients) == jax.tree.map(np.shape, variables)


def stacked(name):
    class Layer(nn.Module):
        @nn.compact
        def __call__(self, x, _):
            return x + make_mixer(name, name="mixer")(x), None

    return nn.scan(
        nn.remat(Layer), variable_axes={"params": 0}, split_rngs={"params": True}, length=2
    )()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["yb", "transformer"])
def test_a_scanned_stack_equals_a_loop(name):
    (scanned, _), variables = jax.jit(stacked(name).init_with_output)(jax.random.key(0), X, None)
    x = X
    for layer in range(2):
        params = jax.tree.map(lambda leaf, layer=layer: leaf[layer], variables["params"]["mixer"])
        x = x + jitted(make_mixer(name))({"params": params}, x)
    assert gap(scanned, x) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXERS)
def test_nnx_gives_the_linen_result(name):
    """The wrapper is the same for all, so most are only traced."""

    def build_and_apply(x):
        rngs = nnx.Rngs(jax.random.key(0, impl="rbg"))
        mixer = our_nnx.make_mixer(name, 8, rngs=rngs, length=38, **builder(name).keywords)
        return mixer(x), nnx.state(mixer, nnx.Param)

    runs = name in ("yb", "lru", "yb_circuit")
    y, state = nnx.jit(build_and_apply)(X[0]) if runs else jax.eval_shape(build_and_apply, X[0])
    params = nnx.to_pure_dict(state).get("bridge", {})
    linen = variables_of(make_mixer(name), 38, 8).get("params", {})
    assert jax.tree.map(np.shape, (y, params)) == jax.tree.map(np.shape, (X[0], linen))
    assert not runs or gap(y, jitted(make_mixer(name))({"params": params}, X[0])) < 1e-4
    assert jax.tree.leaves(param_groups(state)) == jax.tree.leaves(param_groups(params))


@pytest.mark.slow
def test_nnx_streams():
    mixer = our_nnx.make_mixer("yb_causal", 8, rngs=nnx.Rngs(0), num_sweeps=1)
    head, state = mixer.stream(X[:, :3], mixer.init_state((4,)))
    last, _ = mixer.step(X[:, 3], state)
    assert gap(np.concatenate([head, last[:, None]], axis=1), mixer(X[:, :4])) < 1e-5


@pytest.mark.slow
def test_nnx_takes_the_labels_of_param_groups():
    mixer = our_nnx.make_mixer("yb", 8, rngs=nnx.Rngs(0))
    before = jax.device_get(nnx.to_pure_dict(nnx.state(mixer, nnx.Param))["bridge"])
    rules = {"filter": optax.sgd(0.1), "no_decay": optax.set_to_zero()}
    labelled = optax.multi_transform(rules, param_groups(nnx.state(mixer, nnx.Param)))
    optimizer = nnx.Optimizer(mixer, labelled, wrt=nnx.Param)
    nnx.jit(lambda m, o: o.update(m, nnx.grad(lambda m: (m(X) * X).sum())(m)))(mixer, optimizer)
    after = nnx.to_pure_dict(nnx.state(mixer, nnx.Param))["bridge"]
    assert gap(after["scale__no_decay"], before["scale__no_decay"]) == 0
    assert gap(after["sine__filter"], before["sine__filter"]) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["yb", "transformer", "none"])
def test_nnx_tabulates_a_mixer_and_leaves_it_usable(name):
    mixer = our_nnx.make_mixer(name, 8, rngs=nnx.Rngs(0))
    before = mixer(X[:1, :4])
    assert "Mixer" in nnx.tabulate(mixer, X[:1, :4])
    assert gap(our_nnx.make_mixer(name, 8, rngs=nnx.Rngs(0))(X[:1, :4]), before) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "asked", "wanted"),
    [
        ("mamba2", None, {"DEFAULT"}),
        ("gated_deltanet", None, {"DEFAULT"}),
        ("yb_selective", None, {"DEFAULT", "HIGHEST"}),
        ("yb", None, {"HIGHEST"}),
        ("yb", "default", {"DEFAULT"}),
        ("gated_deltanet", jax.lax.Precision.HIGHEST, {"HIGHEST"}),
        ("transformer", "high", {"HIGH"}),
    ],
)
def test_only_a_guarantee_or_the_user_raises_the_precision_on_a_tpu(name, asked, wanted):
    mixer = make_mixer(name, precision=asked)
    variables = jax.eval_shape(mixer.init, jax.random.key(0), X)
    with compiling_for("tpu"):
        text = (
            jax.jit(jax.grad(lambda v, x: jax.jit(mixer.apply)(v, x).sum(), (0, 1)))
            .lower(variables, X)
            .as_text()
        )
    dots = [line for line in text.splitlines() if "dot_general" in line]
    assert {(re.findall(r"precision = \[(\w+)", dot) or ["DEFAULT"])[0] for dot in dots} == wanted


@pytest.mark.slow
def test_a_native_layer_works_under_vmap_and_shard_map_and_a_default_one_keeps_its_jvp():
    plain, fast = (make_mixer("mamba2", backend=backend) for backend in ("auto", "native"))
    variables, split = variables_of(plain, *X.shape[1:]), PartitionSpec("data")
    assert "yb_jax_memory" in jitted(fast).lower(variables, X).as_text()
    assert "yb_jax" not in jitted(plain).lower(variables, X).as_text()

    def loss(v, x):
        return jax.lax.pmean(jax.vmap(fast.apply, (None, 0))(v, x).mean(), "data")

    mesh = Mesh(np.array(jax.devices()), ("data",))
    sharded = jax.shard_map(
        jax.grad(loss), mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=PartitionSpec()
    )
    expected = jax.jit(jax.grad(lambda v: plain.apply(v, X).mean()))(variables)
    assert tree_gap(jax.jit(sharded)(variables, X), expected) < 1e-5
    assert jax.eval_shape(lambda x: jax.jvp(lambda h: plain.apply(variables, h), (x,), (x,)), X)


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXERS)
def test_a_batch_of_any_size_exports_and_one_of_none_gives_none(name, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)  # The rewrites for one CPU device apply.
    mixer, (batch,) = make_mixer(name), jax.export.symbolic_shape("batch")
    variables = jax.eval_shape(mixer.init, jax.random.key(0), X)
    any_size = jax.ShapeDtypeStruct((batch, *X.shape[1:]), X.dtype)
    mask = jax.ShapeDtypeStruct(any_size.shape[:2], bool)
    exported = jax.export.export(jax.jit(mixer.apply))(variables, any_size, mask)
    assert exported.out_avals[0].shape == any_size.shape
    assert jax.eval_shape(mixer.apply, variables, X[:0]).shape == X[:0].shape


@pytest.mark.slow
def test_a_native_layer_leaves_a_sharded_batch_where_it_is():
    mixer, mesh = make_mixer("mamba2", backend="native"), Mesh(np.array(jax.devices()), ("data",))
    batch = jax.device_put((X, X[..., 0] > -1), NamedSharding(mesh, PartitionSpec("data")))
    lowered = value_and_gradient(mixer).lower(variables_of(mixer, *X.shape[1:]), *batch)
    assert "yb_jax" not in lowered.as_text() and "all-gather" not in lowered.compile().as_text()


def matmuls(name, dtype, backward):
    mixer, x = make_mixer(name), jax.ShapeDtypeStruct((2, 128, 64), dtype)

    def passes(variables, x):
        y, pull_back = jax.vjp(mixer.apply, variables, x)
        return (y, pull_back(y)) if backward else y

    with compiling_for("gpu"):
        text = jax.jit(passes).lower(jax.eval_shape(mixer.init, jax.random.key(0), x), x).as_text()
    return [line for line in text.splitlines() if "dot_general" in line]


@pytest.mark.slow
def test_no_gradient_of_the_keyed_sweep_asks_for_full_precision():
    forward, both = (matmuls("yb_selective", np.float32, backward) for backward in (False, True))
    assert len(both) > len(forward) and 0 < str(both).count("HIGHEST") == str(forward).count(
        "HIGHEST"
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["yb_selective", "gated_deltanet", "mamba2", "kda"])
def test_in_bfloat16_only_the_small_inverse_multiplies_in_float32(name):
    dots = matmuls(name, jax.numpy.bfloat16, backward=True)
    wide = [dot for dot in dots if "f32>" in dot.partition(") ->")[0]]
    assert "HIGHEST" not in str(dots) and len(dots) > len(wide)
    assert all(dot.count("x64x64xf32>") == 3 or "x4xf32>" in dot for dot in wide)
