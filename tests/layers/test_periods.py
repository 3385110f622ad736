"""The tower's hops, and what a period does to each mixer that uses one."""

import jax
import numpy as np
import pytest

from tests.helpers import gap, jitted, make_mixer, nnx, normal, our_nnx, tree_gap, variables_of
from yb_jax.errors import UsageError
from yb_jax.layers import MIXERS
from yb_jax.models import Block

PERIOD = 7


def start(name, **options):
    params = variables_of(make_mixer(name, **options), 40, 8)["params"]
    return {key.partition("__")[0]: value for key, value in params.items()}


@pytest.mark.parametrize(
    ("length", "period", "hops"),
    [
        (1, 0, (1,)),
        (16, 0, (1, 2, 4)),
        (17, 0, (1, 2, 4, 8)),
        (100, 24, (1, 2, 4, 8, 16, 23, 24, 25, 32, 48)),
        (1024, 32, (1, 2, 4, 8, 16, 31, 32, 33, 64, 128, 256)),
    ],
)
def test_the_towers_hops_lie_below_half_the_length(length, period, hops):
    assert make_mixer("yb_tower", period=period).hops_at(length) == hops
    assert make_mixer("yb_tower", period=period, hops=[3, 9]).hops_at(length) == (3, 9)


@pytest.mark.parametrize("name", ["yb_tower", "multires"])
def test_scales_made_at_one_length_are_kept_at_another(name):
    mixer, x = make_mixer(name), np.pad(normal(8, 8), [(96, 96), (0, 0)])
    fixed = mixer.clone(**{"hops": (1, 2, 4)} if name == "yb_tower" else {"num_levels": 4})
    variables = variables_of(mixer, 16, 8)
    assert gap(jitted(mixer)(variables, x), jitted(fixed)(variables, x)) == 0
    assert gap(our_nnx.make_mixer(name, 8, rngs=nnx.Rngs(0))(x)[:64], 0) > 1e-3


def test_each_pair_starts_with_one_hop_and_few_pairs_span_the_scales():
    for weights in variables_of(make_mixer("yb_tower"), 1024, 6)["params"].values():
        assert [np.flatnonzero(pair).tolist() for pair in weights.T] == [[0], [3], [6]]


def test_the_mixers_that_use_a_period_are_the_flows_and_four_rivals():
    flows = {name for name, mixer in MIXERS.items() if hasattr(mixer, "generator")}
    users = {name for name, mixer in MIXERS.items() if mixer.uses_period}
    assert users == flows | {"s4d_lin", "s5", "lru", "multires"}


@pytest.mark.parametrize("name", ["s4d_lin", "yb_multiscale", "s5", "lru"])
def test_half_of_the_modes_start_repeating_with_the_period_and_the_rest_as_before(name):
    def turns(**options):
        """Of each channel's modes over one period."""
        p = start(name, **options)
        angles = np.exp(p["theta"].T if name == "lru" else p["log_step"][:, None])
        return angles * p.get("frequency", 1) * PERIOD / (2 * np.pi)

    plain, told, whole = turns(), turns(period=PERIOD), turns(period=PERIOD, period_share=1.0)
    assert gap(told[::2], plain[::2]) == 0 and gap(told[1::2], whole[1::2]) == 0
    assert gap(whole, whole.round()) < 1e-3 < 0.1 < gap(plain, plain.round())


@pytest.mark.parametrize("name", ["s4d_lin", "yb_multiscale", "s5"])
def test_a_step_that_is_set_wins(name):
    own = {"min_step": 0.01, "max_step": 0.01}
    assert tree_gap(start(name, **own), start(name, period=PERIOD, **own)) == 0


@pytest.mark.parametrize("name", ["yb", "yb_tower", "yb_directed", "yb_dense", "yb_local"])
def test_a_flow_that_is_told_reaches_the_next_row(name):
    def reached(period):
        few = {"num_basis": 2} if name == "yb" else {"init_scale": 0.3}
        few |= {"unit": "tokens"} if name == "yb_directed" else {}
        mixer, impulse = make_mixer(name, period=period, **few), np.zeros((64, 32), np.float32)
        mixer = mixer.clone(init_scale=0.01) if name in ("yb_dense", "yb_directed") else mixer
        impulse[32] = 1
        return np.square(jitted(mixer)(variables_of(mixer, 64, 32), impulse))[[21, 43]].sum()

    assert reached(11) > 100 * reached(0)


@pytest.mark.parametrize(
    ("name", "options", "residual"),
    [("yb_tower", {}, "change"), ("s4d_lin", {"centered": True}, "output")],
)
def test_a_constant_input_adds_nothing(name, options, residual):
    def added(residual, **options):
        block = Block(lambda **placed: make_mixer(name, **options, **placed), 0, residual=residual)
        x = np.tile(normal(1, 1, 8), (1, 20, 1))
        return gap(jax.jit(block.init_with_output)(jax.random.key(0), x)[0], x)

    assert added(residual, **options) < 1e-5 < 0.1 < added("output")


@pytest.mark.parametrize(
    ("name", "options"),
    [("yb_tower", {"hops": [0]}), ("yb_tower", {"hops": [1.5]}), ("multires", {"kernel_size": 1})],
)
def test_bad_scales(name, options):
    with pytest.raises(UsageError, match=next(iter(options))):
        start(name, **options)
