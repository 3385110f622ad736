"""What every mixer promises."""

import re
import subprocess
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.helpers import ROOT, gap, jitted, make_mixer, normal, variables_of
from tests.layers import oracles
from yb_jax import layers
from yb_jax.errors import UsageError
from yb_jax.layers import MIXERS, param_groups
from yb_jax.ops import native

LENGTH, CHANNELS = 38, 8
X = normal(2, LENGTH, CHANNELS)
HELP = {"identity": True, "value_scale": 0.1, "gated": False}
VARIANTS = [
    ("yb_tower", {"hops": (1, 5, 30)}),
    ("multires", {"causal": True, "kernel_size": 3, "period": 5}),
    ("s4d_lin", {"centered": True, "period": 5}),
    ("yb_multiscale", {"dispersion": 0.5, "rotation": 2.0, "backend": "fft"}),
    ("yb_causal", {"resonant": True}),
    ("s4d_lin", {"discretize": False, "causal": True, "backend": "fft"}),
    ("lru", {"dense": False}),
    ("lru", {"causal": True, "num_states": 3, "backend": "fft"}),
    ("transformer", {"convolves": True, "num_heads": 2}),
    ("transformer", {"rotary": False, "causal": True, "num_heads": 2}),
    ("fnet", {"normalize": False, "backend": "fft"}),
    ("lru", {"causal": True}),
    ("yb_selective", {"causal": True, "num_heads": 1, "threshold": 0.0}),
    ("gated_deltanet", {"causal": True, "num_heads": 1, "double_step": True, **HELP}),
    ("mamba2", {"causal": True, "state_size": 12}),
    ("rg_lru", {"causal": True}),
    ("yb_circuit", {"causal": True, "expand": 1, "num_heads": 2}),
    *((name, {"backend": "native"}) for name in ("yb_selective", "yb_circuit", "mamba2")),
    *((name, {"backend": "native"}) for name in ("gated_deltanet", "gated_conv", "rg_lru")),
    ("gated_conv", {"causal": True}),
    ("yb_frame", {"backend": "native"}),
    *((name, {"backend": "native"}) for name in ("s4d_lin", "lru")),
    ("transformer", {"backend": "native", "convolves": True, "num_heads": 2}),
    ("kda", {"backend": "native", "double_step": True, **HELP}),
    ("deltaproduct", {"causal": True, "steps": 3, "forgets": False, "convolves": False, **HELP}),
    ("s5", {"causal": True, "num_states": 12, "num_blocks": 2}),
]


def oracle(name, mixer, variables, x):
    params = jax.tree.map(lambda a: np.asarray(a, float), variables.get("params", {}))
    plain = {key.partition("__")[0]: value for key, value in params.items()}
    return getattr(oracles, name)(mixer, plain, x.astype(float))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [*((name, {}) for name in MIXERS), *VARIANTS])
def test_value_and_gradient_match_the_float64_oracle(name, options):
    mixer = make_mixer(name, **options)
    assert options.get("backend") != "native" or native.is_available()
    variables, x, weights = variables_of(mixer, LENGTH, CHANNELS), X[0], X[1]
    y, pull_back = jax.vjp(jitted(mixer), variables, x)
    expected = oracle(name, mixer, variables, x)
    scale = np.abs(expected).max()
    assert gap(y, expected) < 5e-5 * scale
    assert gap(y, oracle(name, mixer, variables, x[::-1])) > 0.05 * scale

    direction = jax.tree.map(lambda a: normal(*np.shape(a), seed=3).astype(float), (variables, x))
    if name in ("yb", "yb_tower"):  # By design, a hop of half the length or more has no gradient.
        hops = range(1, 33) if name == "yb" else options.get("hops", ())
        held = [row for row, hop in enumerate(hops) if 2 * hop >= LENGTH]
        for weights_of_hops in (a for a in jax.tree.leaves(direction[0]) if a.ndim == 2):
            weights_of_hops[[row for row in held if row < len(weights_of_hops)]] = 0

    def along(step):
        moved = jax.tree.map(lambda a, d: a + step * d, (variables, x), direction)
        return (oracle(name, mixer, *moved) * weights).sum()

    terms = jax.tree.leaves(
        jax.tree.map(np.multiply, jax.device_get(pull_back(weights)), direction)
    )
    slope = (along(1e-7) - along(-1e-7)) / 2e-7
    assert abs(sum(t.sum() for t in terms) - slope) < 2e-4 * sum(np.abs(t).sum() for t in terms)


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXERS)
def test_masks_bfloat16_batch_axes_and_vmap(name):
    mixer = make_mixer(name)
    variables = variables_of(mixer, LENGTH, CHANNELS)
    mask = np.stack([np.arange(LENGTH) % 5 != 0, np.zeros(LENGTH, bool)])

    @jax.jit
    def run(x):
        def loss(v):
            y = jax.vmap(lambda h, m: mixer.apply(v, h, m))(x[:, None, None], mask[:, None, None])
            return y.astype(np.float32).sum(), y[:, 0, 0]

        return jax.grad(loss, has_aux=True)(variables)

    clean, poisoned = (
        jnp.asarray(np.where(mask[..., None], X, fill), jnp.bfloat16) for fill in (7, np.nan)
    )
    gradients, y = run(poisoned)
    assert (y.shape, y.dtype) == (X.shape, jnp.bfloat16)
    assert gap(y, run(clean)[1]) == 0
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
    if name == "transformer":  # Its keys are hidden, not zeroed; see below.
        expected = jitted(mixer)(variables, X[0], mask[0])
    elif getattr(mixer, "skips_masked", False):
        expected = np.zeros_like(X[0])
        expected[mask[0]] = oracle(name, mixer, variables, X[0, mask[0]])
    else:
        expected = oracle(name, mixer, variables, X[0] * mask[0, :, None]) * mask[0, :, None]
    assert gap(y[0], expected) < 0.03 * np.abs(expected).max()


def test_padding_is_invisible_to_attention():
    mixer = make_mixer("transformer")
    variables = variables_of(mixer, LENGTH, CHANNELS)
    padded = jitted(mixer)(variables, X[0], np.arange(LENGTH) < 20)
    assert gap(padded[:20], oracle("transformer", mixer, variables, X[0, :20])) < 1e-5


def test_s4d_and_lru_start_as_their_authors_define():
    s4d = variables_of(make_mixer("s4d_lin"), 4, 256)["params"]
    assert gap(s4d["frequency__pole"][0], np.pi * np.arange(32)) < 1e-5
    assert gap(np.exp(s4d["log_damping__pole"]), 0.5) < 1e-6
    assert 1e-3 <= np.exp(s4d["log_step__pole"]).min() < np.exp(s4d["log_step__pole"]).max() <= 1e-1
    assert abs(s4d["weights__filter"].std() - 0.5**0.5) < 0.02
    lru = variables_of(make_mixer("lru"), 4, 256)["params"]
    radius = np.exp(-np.exp(lru["nu__recurrence"]))
    assert 0.9 <= radius.min() < radius.max() <= 0.999
    assert gap(np.exp(lru["log_gamma__recurrence"]), np.sqrt(1 - radius**2)) < 1e-4
    assert abs(lru["into__recurrence"].std() * 512**0.5 - 1) < 0.02
    assert abs(lru["out_of__weight"].std() * 16 - 1) < 0.02


@pytest.mark.slow
def test_the_newer_baselines_start_as_their_authors_define():
    def start(name, **options):
        params = variables_of(make_mixer(name, **options), 2, 128)["params"]
        return {key.partition("__")[0]: value for key, value in params.items()}

    s5 = start("s5", num_states=16, num_blocks=2)
    assert gap(s5["frequency"][:, 0], [-19.8574, -5.3542, -1.9578, -0.4275] * 2) < 1e-4
    assert gap([s5["into"].var() * 32, s5["out_of"].var() * 16], 1) < 0.1
    mamba = start("mamba2", num_heads=64)
    for values, low, high in (
        (np.exp(mamba["log_rate"]), 1, 16),
        (np.logaddexp(0, mamba["step_bias"]), 1e-3, 1e-1),
        (np.exp(-np.logaddexp(0, start("rg_lru")["rate"])), 0.9, 0.999),
    ):
        assert low <= values.min() < low + (high - low) / 5 and high * 0.7 < values.max() <= high
    assert start("mamba2", causal=True)["into"].shape == (128, 2 * 128 + 2 * 128)
    assert start("gated_deltanet")["into"].shape == (128, 96 + 96 + 192)
    assert gap(start("rg_lru", model_depth=4)["out"].var() * 256, 1) < 0.05


def test_s4d_inv_starts_as_published():
    params = variables_of(make_mixer("s4d_lin", poles="inv", num_modes=2), 4, 3)["params"]
    assert gap(params["frequency__pole"], [12 / np.pi, 4 / (3 * np.pi)]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["s4d_lin", "lru", "yb_multiscale"])
def test_no_array_of_length_by_channels_by_modes(name):
    mixer, x = make_mixer(name), jax.ShapeDtypeStruct((1024, 32), np.float32)
    variables = jax.eval_shape(mixer.init, jax.random.key(0), x)
    text = jax.jit(jax.grad(lambda v, h: mixer.apply(v, h).sum())).lower(variables, x).as_text()
    sizes = [
        np.prod([int(n) for n in shape.split("x")])
        for shape in re.findall(r"tensor<([\dx]+)x", text)
    ]
    assert 1024 * 32 <= max(sizes) <= 1024 * 32 * 32 / 4


def test_the_brick_walls_program_does_not_grow_with_depth():
    def lines(count):
        mixer = make_mixer("yb_brickwall", num_layers=count)
        return jax.jit(mixer.init_with_output).lower(jax.random.key(0), X).as_text().count("\n")

    assert abs(lines(500) - lines(2)) < 20


def test_groups_are_declared_with_the_parameters():
    class Mine(nn.Module):
        @nn.compact
        def __call__(self, x):
            return make_mixer("s4d_lin", name="ssm")(nn.Dense(8, name="pole")(x))

    groups = param_groups(jax.eval_shape(Mine().init, jax.random.key(0), X))["params"]
    assert groups["pole"] == {"kernel": "weight", "bias": "no_decay"}
    assert (groups["ssm"]["log_step__pole"], groups["ssm"]["weights__filter"]) == ("pole", "filter")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: variables_of(make_mixer("yb_selective"), 4, 6), "must divide the 6 channels"),
        (lambda: variables_of(make_mixer("gated_deltanet", num_heads=1), 4, 4), "causal=True"),
        (lambda: variables_of(make_mixer("mamba2", num_heads=3), 4, 3), "an even num_heads"),
        (lambda: variables_of(make_mixer("s5", num_states=6), 4, 4), "multiple of twice"),
        (lambda: make_mixer("mamba2", num_heads="many"), "like 4"),
        (lambda: make_mixer("mamba"), "Choose from: yb, "),
        (lambda: make_mixer("yb", harmonics=3), "num_basis"),
        (lambda: make_mixer("yb", num_basis="many"), "like 32"),
        (lambda: variables_of(make_mixer("yb", backend="cuda"), 4, 4), "auto, fft, matmul"),
        (lambda: variables_of(make_mixer("transformer", num_heads=3), 4, 4), "must divide"),
        (lambda: variables_of(make_mixer("yb_local"), 10**5, 1), "stop at 4096"),
        (lambda: make_mixer("fnet").apply({}, X.astype(int)), "takes floats"),
        (lambda: make_mixer("fnet").apply({}, X, np.ones((2, 5), bool)), "mask must be"),
        (
            lambda: make_mixer("yb_dense").apply(
                variables_of(make_mixer("yb_dense"), LENGTH, CHANNELS), X[:, :9]
            ),
            "built for length 38",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(UsageError, match=message):
        call()


def test_every_mixer_class_is_exported():
    assert all(getattr(layers, mixer.__name__) is mixer for mixer in MIXERS.values())


@pytest.mark.slow
def test_importing_the_layers_loads_no_more_and_changes_nothing():
    program = """
import os, sys, jax, flax.linen
before, settings, environment = set(sys.modules), dict(jax.config.values), dict(os.environ)
import yb_jax.layers
new = {name.split(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names
assert new <= {"yb_jax", "jax", "flax", "numpy"}, new
assert (settings, environment) == (dict(jax.config.values), dict(os.environ))
jax.config.update("jax_num_cpu_devices", 3)  # Raises if a back end has been started.
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0
