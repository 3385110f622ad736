"""The contract: the library's mixers meet it, and a mixer broken in one way fails that check."""

import re
import runpy
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import pytest

from tests.helpers import ROOT, make_mixer, nnx, our_nnx
from yb_jax.layers import MIXERS, Guarantee, Mixer, check_mixer, checks

MinGRU = runpy.run_path(str(ROOT / "examples/min_gru.py"))["MinGRU"]
VARIANTS = dict(checks.variants()) | {
    "transformer, causal": make_mixer("transformer", causal=True, convolves=True)
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXERS)
def test_each_mixer_meets_it(name):
    check_mixer(VARIANTS.get(f"{name}, causal", VARIANTS[name]), longest=38)


@pytest.mark.slow
def test_the_example_meets_it_and_both_makers_take_its_class():
    check_mixer(make_mixer(MinGRU))
    assert our_nnx.make_mixer(MinGRU, 4, rngs=nnx.Rngs(0))(jnp.ones((2, 5, 4))).shape == (
        2,
        5,
        4,
    )


def plain(function, **declared):
    def call(self, x, mask=None):
        return function(x if mask is None else x * mask[..., None])

    return type("Plain", (nn.Module,), {"__call__": call, **declared})


class Leaky(nn.Module):
    def __call__(self, x, mask=None):
        return x + jnp.roll(x, -1, 1)


class Forgetful(MinGRU):
    def mix_chunk(self, x, state, mask):
        return super().mix_chunk(x, 0 * state, mask)


class Unmasked(MinGRU):
    def mix_chunk(self, x, state, mask):
        return super().mix_chunk(x, state, None)


class Unpacked(MinGRU):
    can_pack: ClassVar[bool] = True

    def mix_chunk(self, x, state, mask, starts=None):
        return super().mix_chunk(x, state, mask)


class Stretching(Mixer):
    guarantees = Guarantee.ORTHOGONAL

    def mix(self, x, mask):
        return 1.5 * x


def growing(x):
    return x * 1.1 ** jnp.arange(x.shape[1], dtype=x.dtype)[None, :, None]


BROKEN = {
    "the output is finite: not finite, first at token 0": plain(lambda x: x * jnp.nan),
    "later token: an error of .*, first at token 0": plain(
        lambda x: jnp.roll(x, -1, 1), causal=True
    ),
    "do not touch: an error": plain(lambda x: x - x.mean(0, keepdims=True)),
    "never leaks: an error of .*, first at token 399": Leaky,
    "full pass: an error of .*, first at token 2": Forgetful,
    "state as it was: an error of .*, first at token 300": Unmasked,
    "itself alone: an error of .*, first at token 301": Unpacked,
    "zero input: not finite": plain(lambda x: jnp.sqrt(x * x)),
    "2,000 tokens: not finite, first at token 9": plain(growing),
    "bfloat16 works: an error": plain(lambda x: (x + 1000) - 1000),
    "any size: ": plain(lambda x: x.reshape(x.shape[0], -1).reshape(x.shape)),
    "ORTHOGONAL holds: an error of 5.0e-01": Stretching,
}


@pytest.mark.slow
@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_mixer_fails_its_check(message):
    with pytest.raises(AssertionError) as failure:
        check_mixer(BROKEN[message], longest=2000)
    assert re.search(message, str(failure.value))
