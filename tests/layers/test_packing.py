"""Packed documents, for every mixer that declares them."""

import flax.linen as nn
import jax
import numpy as np
import pytest

from tests.helpers import (
    SHARED,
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
from yb_jax.errors import UsageError
from yb_jax.layers import MIXERS, Guarantee, checks
from yb_jax.layers.selective import SelectiveMixer
from yb_jax.models import Block, TokenModel
from yb_jax.ops.platform import compiling_for

PACKING = {n: m for n, m in checks.variants() if Guarantee.PACKS in m.guarantees and "=" not in n}
PACKING |= {f"{n}, native": make_mixer(n, backend="native") for n in ("yb_circuit", "mamba2")}
STREAMING = [name for name, mixer in PACKING.items() if mixer.can_stream]
# Where half the heads run backwards, the other half are the causal mixer's.
WITH_GRADIENTS = [
    name
    for name, mixer in PACKING.items()
    if not (isinstance(mixer, SelectiveMixer) and "causal" in name)
]
# An id returns, and documents are shorter than a convolution, and longer than a chunk.
LENGTHS, NAMES = [5, 1, 2, 36, 4], [7, 3, 7, 0, -1]
IDS, X = np.repeat(NAMES, LENGTHS), normal(48, 8)
MASK = ~np.isin(np.arange(48), [0, 5, 20, 43, 44, 47])


def alone(mixer, variables, x, cotangent):
    """Each document at the front of a row of its own. Padding after it changes no such mixer."""
    within = np.arange(SHARED[1]) < np.array([*LENGTHS, 0, 0, 0])[:, None]
    rows, real, given = np.zeros(SHARED, np.float32), within.copy(), np.zeros(SHARED, np.float32)
    rows[within], real[within], given[within] = x, MASK, cotangent
    y, (by_variables, by_input) = jax.device_get(passes(mixer)(variables, rows, real, given))
    return y[within], (by_variables, by_input[within])


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_GRADIENTS)
def test_outputs_and_gradients_are_those_of_each_document_alone(name):
    mixer = PACKING[name]

    @jax.jit
    def packed(variables, x):
        y, pull_back = jax.vjp(lambda v, h: mixer.apply(v, h, MASK, segment_ids=IDS), variables, x)
        return y, pull_back(X[::-1])

    variables = variables_of(mixer, 4, 8)
    apart = alone(mixer, variables, X, X[::-1])
    scale = max(abs(a).max() for a in jax.tree.leaves(apart))
    assert tree_gap(packed(variables, X), apart) < 1e-4 * scale


@pytest.mark.slow
@pytest.mark.parametrize("name", STREAMING)
def test_a_stream_carries_a_document_over_notices_a_new_one_and_keeps_a_nan_in_its_own(name):
    """Chunks of 4 end inside a document, at its end, and on a masked token that starts one."""
    mixer = PACKING[name]
    ids, mask = np.stack([IDS, np.roll(IDS, -1)]), np.stack([MASK, np.roll(MASK, -1)])
    x, variables = normal(2, 48, 8), variables_of(mixer, 4, 8)

    def chunk(state, inputs):
        h, real, names = inputs
        y, state = mixer.apply(
            variables, h[:, :3], state, real[:, :3], segment_ids=names[:, :3], method="stream"
        )
        # A masked step leaves the state alone, so such a token goes with no id of its own.
        last, state = mixer.apply(
            variables, h[:, 3], state, real[:, 3], segment_ids=names[:, 3], method="step"
        )
        return state, jax.numpy.concatenate([y, last[:, None]], axis=1)

    def both(x):
        pieces = [a.reshape(2, 12, 4, *a.shape[2:]).swapaxes(0, 1) for a in (x, mask, ids)]
        _, y = jax.lax.scan(chunk, mixer.init_state((2,), 8, 40, packed=True), pieces)
        whole = jitted(mixer)(variables, x, mask, segment_ids=ids)
        return np.stack([np.swapaxes(y, 0, 1).reshape(x.shape), whole])

    streamed, whole = clean = both(x)
    assert gap(streamed, whole) < 1e-4
    assert (
        name == "none" or gap(whole, jitted(mixer)(variables, x, mask, segment_ids=0 * ids)) > 0.01
    )
    spoiled = both(np.where(np.isin(np.arange(48), [14, 15])[:, None], np.nan, x))
    assert gap(clean[:, ids != 0], spoiled[:, ids != 0]) == 0
    assert np.isnan(spoiled[:, :, 14:16]).any(-1).all()


@pytest.mark.slow
def test_a_model_and_nnx_take_the_ids_and_a_plain_state_serves_at_first():
    mixer = our_nnx.make_mixer("gated_conv", 8, rngs=nnx.Rngs(0), causal=True)
    head, state = mixer.stream(X[:5], mixer.init_state(()), segment_ids=IDS[:5])
    last, _ = mixer.step(X[5], state, segment_ids=IDS[5])
    assert gap(np.concatenate([head, last[None]]), mixer(X[:6], segment_ids=IDS[:6])) < 1e-5
    assert gap(last, mixer(X[5:6])) < 1e-5

    def causal(name):
        return make_mixer("transformer", causal=True, name=name)

    model, tokens = TokenModel(causal, 9, 9, width=8, depth=2, remat=True), np.arange(8)[None]
    variables, ids = jax.jit(model.init)(jax.random.key(0), tokens), IDS[None, :8]
    packed = jitted(model)(variables, tokens, segment_ids=ids)
    assert gap(packed[:, 6:], jitted(model)(variables, tokens[:, 6:])) < 1e-5
    streamed, _ = jitted(model, "stream")(
        variables, tokens, model.init_state((1,), 8), segment_ids=ids
    )
    assert gap(streamed, packed) < 1e-5


class Own(nn.Module):
    def __call__(self, x, mask=None):
        return x


@pytest.mark.parametrize("name", [*(n for n, m in MIXERS.items() if not m.can_pack), "own"])
def test_any_other_mixer_refuses_the_ids_and_names_those_that_take_them(name):
    module = Block(Own) if name == "own" else make_mixer(name)
    with pytest.raises(UsageError, match="Choose a mixer that guarantees `packs`"):
        module.init(jax.random.key(0), X[None], segment_ids=IDS)


@pytest.mark.parametrize("ids", [IDS[1:], IDS * 1.0, IDS > 0, np.stack([IDS] * 2)])
def test_bad_ids(ids):
    with pytest.raises(UsageError, match="must be integers of shape"):
        make_mixer("none").apply({}, X, segment_ids=ids)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lru on an accelerator", "rg_lru", "transformer"])
def test_a_nan_stays_in_its_document_in_parallel_and_by_steps(name):
    mixer, x = PACKING.get(name, PACKING["lru, causal"]), normal(24, 16)
    variables, ids = variables_of(mixer, 4, 16), np.repeat([0, 1, 2], [3, 8, 13])

    @jax.jit
    def both(x):
        def step(state, token):
            return mixer.apply(variables, token[0], state, segment_ids=token[1], method="step")[
                ::-1
            ]

        whole = mixer.apply(variables, x, segment_ids=ids)
        if not mixer.can_stream:
            return whole[None]
        _, steps = jax.lax.scan(step, mixer.init_state((), 16, 24, packed=True), (x, ids))
        return jax.numpy.stack([whole, steps])

    with compiling_for("gpu" if "accelerator" in name else "cpu"):
        clean, spoiled = both(x), both(np.where(np.arange(24)[:, None] == 5, np.nan, x))
    assert (
        gap(clean[:, ids != 1], spoiled[:, ids != 1]) == 0 and np.isnan(spoiled[:, 5]).any(-1).all()
    )
