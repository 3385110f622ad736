import random
import runpy

import numpy as np
import pytest

from tests.helpers import ROOT, tiny_config
from yb_jax.layers import YBCausalMixer
from yb_jax.models import TokenModel, sample
from yb_jax.training import train

pytestmark = pytest.mark.slow


def load(name):
    return runpy.run_path(str(ROOT / "examples" / name))


@pytest.mark.parametrize("name", ["own_linen_model.py", "own_nnx_model.py"])
def test_a_users_own_model_learns(name):
    assert load(name)["train"]() > 0.95


def test_a_users_own_mixer_trains(tmp_path):
    mixer = f"{ROOT}/examples/own_mixer.py:ShortConvolution"
    result = train(tiny_config(mixer, options={"taps": 3}, validations=1), tmp_path)
    assert result["mixer_options"] == {"taps": 3}


def test_the_language_model_continues_its_text():
    example = load("byte_language_model.py")
    text = b"a cat sat on a mat, a rat ran at a hat. "  # The last byte alone is no guide.
    model = TokenModel(YBCausalMixer, 256, 256, width=24, depth=1)
    tokens = sample(model, example["train"](model, text, steps=300), [text[:12]], 48, temperature=0)
    assert bytes(int(token) for (token,) in tokens) == (2 * text)[12:60]


def test_only_a_causal_language_model_cannot_read_random_bytes():
    example, text = load("nnx_language_model.py"), random.Random(0).choices(b"abcd", k=9000)
    models = (example["make_model"](16, 1, causal) for causal in (True, False))
    honest, cheating = (example["train"](model, bytes(text), 120, 16) for model in models)
    assert cheating < 1 < 1.9 < honest


def test_sharded_weights_agree_with_one_device():
    assert load("sharded_weights.py")["main"]() < 1e-5


def test_the_early_exit_keeps_its_accuracy_on_a_users_series(tmp_path, monkeypatch):
    """The class is a level that all but the first step show, so it takes mixing to read it."""
    monkeypatch.chdir(tmp_path)
    labels = np.arange(400) % 2
    series = np.random.default_rng(0).normal(size=(400, 8, 1))
    series[:, 1:] += 3 * labels[:, None, None]
    np.savez("series.npz", x=series, y=labels)
    found = load("anytime.py")["main"]("series.npz", steps=150)
    assert found["no mixing"] < 0.75 < 0.9 < found["early exit"] and found["mean budget"] < 0.7
    assert (tmp_path / "anytime.png").stat().st_size > 5000
