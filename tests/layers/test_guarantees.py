"""What each mixer declares, at first and after training."""

import functools
import os
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

from tests.helpers import (
    ROOT,
    distance_from_orthogonal,
    gap,
    jitted,
    make_mixer,
    matrix_of,
    normal,
    tree_gap,
    variables_of,
)
from yb_jax.errors import UsageError
from yb_jax.layers import Guarantee, checks

VARIANTS = dict(checks.variants())
FLOWS = [name for name, mixer in VARIANTS.items() if Guarantee.FLOW in mixer.guarantees]
CHANNELS = 3  # Odd, so that yb_multiscale has a pair and a channel left over.


@functools.cache
def before_and_after(mixer, length):
    """Initial variables, and ones trained towards a blur, which no orthogonal map can be."""
    start, x, optimizer = (
        variables_of(mixer, length, CHANNELS),
        normal(8, length, CHANNELS),
        optax.adam(0.03),
    )

    def update(carry, _):
        variables, state = carry
        loss, grads = jax.value_and_grad(
            lambda v: ((mixer.apply(v, x) - (x + np.roll(x, 1, 1)) / 2) ** 2).mean()
        )(variables)
        updates, state = optimizer.update(grads, state)
        return (optax.apply_updates(variables, updates), state), loss

    (end, _), losses = jax.jit(lambda v: jax.lax.scan(update, (v, optimizer.init(v)), length=40))(
        start
    )
    assert losses[-1] < losses[0] and tree_gap(start, end) > 0.05
    return start, jax.device_get(end)


def matrix(mixer, variables, length, **budget):
    return matrix_of(lambda x: jitted(mixer)(variables, x, **budget), length, CHANNELS)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in VARIANTS if not name.endswith(", causal")])
def test_a_mixer_has_what_it_declares_and_no_more(name):
    mixer, x = VARIANTS[name], normal(2, 38, 8)
    declared, random = mixer.guarantees, np.random.RandomState(0)
    moved = jax.tree.map(
        lambda a: a + np.float32(0.1 * random.normal(size=a.shape)), variables_of(mixer, 38, 8)
    )
    tried = Guarantee.ORTHOGONAL | Guarantee.CAUSAL
    tried |= Guarantee.PACKS if name in ("yb", "s4d_lin") else Guarantee.NONE
    packs = Guarantee.PACKS & declared  # test_packing.py holds each of these to it.
    found = checks.residuals(mixer, moved, x, (declared | tried) & ~packs)
    for guarantee, residual in found.items():
        assert residual < 5e-5 if guarantee in declared else residual > 0.01, guarantee
    assert mixer.can_stream == (Guarantee.STREAMS in declared)
    if not mixer.can_stream:
        with pytest.raises(UsageError, match="cannot stream"):
            mixer.init_state((1,), 8)


@pytest.mark.slow
@pytest.mark.parametrize("name", FLOWS)
def test_flows_are_orthogonal_groups(name):
    mixer = make_mixer(name)
    for variables in before_and_after(mixer, 16):
        for length in (16,) if name == "yb_dense" else (16, 35):
            zero, a, b, whole = (
                matrix(mixer, variables, length, s=s) for s in (0.0, 0.3, 0.7, 1.0)
            )
            assert gap(zero, np.eye(len(zero))) < 1e-5
            assert distance_from_orthogonal(whole) < 2e-5
            assert max(gap(a @ b, whole), gap(b @ a, whole)) < 2e-5
            assert gap(a @ a, whole) > 0.01


@pytest.mark.parametrize(
    ("name", "commutes"),
    [
        ("yb", True),
        ("yb_tower", True),
        ("yb_multiscale", True),
        ("yb_directed", True),
        ("yb_dense", False),
    ],
)
def test_flows_of_different_generators_commute_on_a_ring(name, commutes):
    mixer = make_mixer(name)
    a, b = (matrix(mixer, variables, 16, s=1.0) for variables in before_and_after(mixer, 16))
    assert gap(a @ b, b @ a) < 2e-5 if commutes else gap(a @ b, b @ a) > 0.01


@pytest.mark.slow
def test_exactness_survives_the_compilers_optimisations():
    """They may reorder arithmetic. This process has them off, to compile sooner."""
    program = """
from tests.helpers import normal, variables_of
from yb_jax.layers import Guarantee as G, checks, make_mixer
for name in ("yb", "yb_multiscale", "yb_causal", "yb_selective", "yb_circuit"):
    mixer, x = make_mixer(name), normal(2, 38, 8)
    exact = mixer.guarantees & (G.ORTHOGONAL | G.FLOW | G.LOSSLESS | G.PASSIVE)
    assert max(checks.residuals(mixer, variables_of(mixer, 38, 8), x, exact).values()) < 5e-5, name
"""
    off = ("JAX_DISABLE_MOST_OPTIMIZATIONS", "XLA_FLAGS")
    environment = {name: value for name, value in os.environ.items() if name not in off}
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, env=environment, check=True)


@pytest.mark.slow
def test_a_learned_magnitude_keeps_the_group_and_loses_orthogonality():
    mixer = make_mixer("yb_multiscale", learn_magnitude=True)
    half, whole = (matrix(mixer, before_and_after(mixer, 16)[1], 16, s=s) for s in (0.5, 1.0))
    assert gap(half @ half, whole) < 2e-5
    assert distance_from_orthogonal(whole) > 0.1
    assert mixer.guarantees == Guarantee.FLOW


def test_the_brick_wall_is_orthogonal_at_an_odd_length_but_does_not_commute():
    mixer = make_mixer("yb_brickwall")
    a, b = (matrix(mixer, variables, 15) for variables in before_and_after(mixer, 15))
    assert max(map(distance_from_orthogonal, (a, b))) < 1e-5
    assert gap(a @ b, b @ a) > 0.01


def test_multiscale_is_no_larger_than_s4d_and_starts_with_long_range():
    def size(name):
        shapes = jax.eval_shape(make_mixer(name).init, jax.random.key(0), normal(4, 32))
        return sum(leaf.size for leaf in jax.tree.leaves(shapes))

    def far_energy(name):
        impulse, mixer = np.zeros((1024, 32), np.float32), make_mixer(name)
        impulse[0] = 1
        return np.square(jitted(mixer)(variables_of(mixer, 1024, 32), impulse)[65:-64]).sum() / 32

    assert size("yb_multiscale") <= size("s4d_lin")
    assert far_energy("yb_multiscale") > 10 * far_energy("yb")


def test_directed_shifts_rigidly_at_any_length():
    params = {"params": {"tokens__no_decay": np.float32([2]), "fraction__pole": np.float32([0.25])}}
    for length in (16, 1024):
        x = normal(length, 2)
        y = jitted(make_mixer("yb_directed"))(params, x)
        assert gap(y, np.stack([np.roll(x[:, 0], 2), np.roll(x[:, 1], length // 4)], 1)) < 1e-3


@pytest.mark.slow
def test_a_grid_keeps_a_nearly_right_fraction_right_at_any_length_and_still_learns():
    x = normal(1024, 1)
    moved = np.roll(x, 512, axis=0)

    def shift(fraction, grid):
        mixer = make_mixer("yb_directed", unit="fraction", grid=grid)
        return mixer.apply({"params": {"fraction__pole": fraction}}, x)

    def slope(fraction, grid):
        overlap = jax.grad(lambda q: (shift(q, grid)[1:] * moved[:-1]).sum())
        return jax.jit(overlap)(fraction).item()

    nearly, exactly = np.float32([0.51]), np.float32([0.5])
    assert gap(shift(nearly, 16), moved) < 1e-3 < 1 < gap(shift(nearly, 0), moved)
    assert slope(nearly, 16) == pytest.approx(slope(exactly, 0), rel=1e-3)
    assert abs(slope(nearly, 16)) > 1


@pytest.mark.parametrize("resonant", [False, True])
def test_sweeps_are_causal_lossless_and_commute(resonant):
    mixer, length, maps = make_mixer("yb_causal", resonant=resonant, num_sweeps=2), 70, []
    for variables in before_and_after(mixer, 16):

        def with_state(x, variables=variables):
            state = mixer.init_state(x.shape[:1], CHANNELS)
            return np.concatenate(jitted(mixer, "stream")(variables, x, state), axis=1)

        whole = matrix_of(with_state, length, CHANNELS)
        maps.append(whole[: length * CHANNELS])
        assert distance_from_orthogonal(whole) < 1e-5
        assert distance_from_orthogonal(maps[-1]) > 0.1  # The state holds the rest.
        assert not np.triu(maps[-1], 1).any()
    assert gap(maps[0] @ maps[1], maps[1] @ maps[0]) < 1e-5
    assert gap(maps[0] @ maps[1].T, maps[1].T @ maps[0]) > 0.01
