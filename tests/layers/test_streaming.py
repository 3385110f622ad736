"""Streams, for every mixer that declares them."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from tests.helpers import gap, jitted, make_mixer, normal, tree_gap, variables_of
from yb_jax.errors import UsageError
from yb_jax.layers import Guarantee, checks

DECLARED = {name: m for name, m in checks.variants() if Guarantee.STREAMS in m.guarantees}
STREAMING = DECLARED | {
    "resonant": make_mixer("yb_causal", resonant=True),
    "centered s4d": make_mixer("s4d_lin", causal=True, centered=True),
    "diagonal lru": make_mixer("lru", causal=True, dense=False),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STREAMING)
def test_steps_equal_the_full_pass_over_a_long_sequence(name):
    mixer, length = STREAMING[name], 300 if "transformer" in name else 16384
    x, variables = normal(2, length, 8), variables_of(mixer, 4, 8)

    def step(state, token):
        return mixer.apply(variables, token, state, method="step")[::-1]

    # scan demands a state of constant shape.
    _, stepped = jax.lax.scan(step, mixer.init_state((2,), 8, length), x.swapaxes(0, 1))
    # The frame forgets nothing, so its rounding grows as the root of the length.
    assert gap(stepped.swapaxes(0, 1), jitted(mixer)(variables, x)) < (
        3e-4 if "frame" in name else 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", STREAMING)
def test_a_masked_token_is_skipped_wherever_it_is(name):
    """Rows: padded on the right, on the left, with holes, and with nothing in the first chunk."""
    mixer, places = STREAMING[name], np.arange(45)
    variables, stream, bare = variables_of(mixer, 4, 8), jitted(mixer, "stream"), normal(90, 8)
    first = np.stack([places < 37, places >= 11, places % 3 != 1, places < 0])
    mask = np.concatenate([first, first[::-1]], axis=1)
    x = np.full((4, 90, 8), np.nan, np.float32)
    for row, real in zip(x, mask, strict=True):
        row[real] = bare[: real.sum()]

    empty = mixer.init_state((4,), 8, max_length=90)
    head, state = stream(variables, x[:, :45], empty, mask[:, :45])
    tail, _ = stream(variables, x[:, 45:], state, mask[:, 45:])
    streamed, expected = np.concatenate([head, tail], axis=1), jitted(mixer)(variables, bare)
    for row, real in zip(streamed, mask, strict=True):
        assert gap(row[real], expected[: real.sum()]) < 1e-4 and not row[~real].any()
    assert gap(streamed, jitted(mixer)(variables, x, mask)) < 1e-4
    assert name == "none" or gap(stream(variables, x[:, 45:], empty, mask[:, 45:])[0], tail) > 0.01

    active = np.array([True, False, True, False])
    y, later = jitted(mixer, "step")(variables, bare[first.sum(1)], state, active)
    assert gap(y[::2], expected[first.sum(1)[::2]]) < 1e-4 and not y[1::2].any()
    assert tree_gap(*jax.tree.map(lambda a: a[1::2], (later, state))) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", DECLARED)
def test_the_state_keeps_its_dtype_and_its_shape_is_checked(name):
    with jax.enable_x64(True):
        for stored, given in (
            (np.float64, np.float64),
            (np.float32, np.float64),
            ("bfloat16",) * 2,
        ):
            mixer = DECLARED[name].clone(param_dtype=jax.numpy.dtype(stored))
            x, state = jax.ShapeDtypeStruct((2, 40, 8), given), mixer.init_state((2,), 8, 50)
            variables = jax.eval_shape(mixer.init, jax.random.key(0), x)
            _, later = jax.eval_shape(jitted(mixer, "stream"), variables, x, state)
            dtypes = [leaf.dtype for leaf in jax.tree.leaves(state)]
            assert [leaf.dtype for leaf in jax.tree.leaves(later)] == dtypes
            assert jax.numpy.finfo(dtypes[0]).bits == (64 if stored is np.float64 else 32)
        with pytest.raises(UsageError, match=r"init_state\(\(2,\), 8\)"):
            jax.eval_shape(jitted(mixer, "stream"), variables, x, mixer.init_state((3,), 8, 50))


@pytest.mark.slow
@pytest.mark.parametrize("name", DECLARED)
def test_a_sharded_batch_streams(name):
    mixer, x, split = DECLARED[name], normal(4, 45, 8), PartitionSpec("data")
    variables, mask = variables_of(mixer, 4, 8), x[..., 0] > -1

    def stream(x, mask):
        _, state = jitted(mixer, "stream")(variables, x, mixer.init_state(x.shape[:1], 8, 90), mask)
        return jitted(mixer, "step")(variables, x[:, 0], state, mask[:, 0])[0]

    mesh = Mesh(np.array(jax.devices()), ("data",), axis_types=(AxisType.Explicit,))
    expected = stream(x, mask)
    with jax.set_mesh(mesh):
        batch = jax.device_put((x, mask), NamedSharding(mesh, split))
        assert gap(jax.jit(stream)(*batch), expected) < 1e-5
        by_device = jax.shard_map(stream, in_specs=split, out_specs=split)
        assert jax.eval_shape(by_device, *batch).shape == expected.shape


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in DECLARED if name != "none"])
def test_training_through_a_carried_state_costs_about_what_the_parallel_pass_does(name):
    mixer, x = DECLARED[name], jax.ShapeDtypeStruct((2, 1024, 32), np.float32)
    variables, state = (
        jax.eval_shape(mixer.init, jax.random.key(0), x),
        mixer.init_state((2,), 32, 1024),
    )

    def memory(function):
        gradient = jax.jit(jax.grad(lambda v, x, state: (function(v, x, state) ** 2).mean()))
        return gradient.lower(variables, x, state).compile().memory_analysis().temp_size_in_bytes

    carried = memory(lambda v, x, state: mixer.apply(v, x, state, method="stream")[0])
    assert carried < 3 * memory(lambda v, x, _: mixer.apply(v, x))


def test_a_full_attention_cache_is_never_silent():
    mixer, x = make_mixer("transformer", causal=True), normal(3, 8)
    variables, stream = variables_of(mixer, 4, 8), jitted(mixer, "stream")
    _, state = stream(variables, x, mixer.init_state((), 8, max_length=4))
    assert np.isnan(stream(variables, x, state)[0]).all()
    with pytest.raises(UsageError, match="max_length"):
        mixer.apply(variables, x, state, method="stream")


@pytest.mark.parametrize("name", ["yb_selective", "transformer"])
def test_a_promise_of_padding_on_the_right_spares_the_sort_and_changes_nothing(name):
    plain, promised = (make_mixer(name, causal=True, right_padded=p) for p in (False, True))
    arguments = variables_of(plain, 4, 8), normal(2, 20, 8), np.arange(20) < np.array([[20], [7]])
    assert gap(jitted(promised)(*arguments), jitted(plain)(*arguments)) < 1e-6
    programs = [jitted(mixer).lower(*arguments).as_text() for mixer in (plain, promised)]
    assert [("sort" in text, "gather" in text) for text in programs] == [(True,) * 2, (False,) * 2]


def test_decoding_updates_the_cache_in_place():
    mixer = make_mixer("transformer", causal=True)
    state, active = mixer.init_state((2,), 8, 10_000), np.array([True, False])
    step = jax.jit(lambda *a: mixer.apply(*a, method="step"), donate_argnums=2)
    text = step.lower(variables_of(mixer, 4, 8), normal(2, 8), state, active).compile().as_text()
    made = re.findall(r"= f32\[2,4,10000,2\]\S* ([\w-]+)\(", text)
    assert made and not {"select", "copy", "add"} & set(made)
