"""Per-token runs, from training to generation."""

import json
import math
import os
import subprocess
import sys

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from tests.helpers import ROOT, TINY, as_flags
from yb_jax.cli import main
from yb_jax.comparison import sweep
from yb_jax.data import load_dataset
from yb_jax.errors import UsageError
from yb_jax.training import evaluate, load_run, make_config, train
from yb_jax.training.trained import generation

pytestmark = pytest.mark.slow

LINE = "a cat sat on a mat, a rat ran at a café. "  # The last byte alone is no guide.


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    folder = tmp_path_factory.mktemp("language")
    (folder / "text.txt").write_text(LINE * 301)
    small = {"length": 32, "width": 24, "depth": 1, "steps": 300, "validations": 1}
    return sweep(
        ["text_lm"], ["yb_causal", "none"], workdir=folder, data=folder / "text.txt", **small
    )


def test_the_figure_is_bits_per_byte_with_its_controls(outcome, tmp_path):
    (mixed, none), run = outcome.results, load_run(outcome.workdir / "text_lm/yb_causal/seed0")
    inputs, _, labels = load_dataset(run.config).test.take(np.arange(mixed["data"]["test"]))
    logs = scipy.special.log_softmax(np.float64(run.model.apply(run.variables, inputs)), -1)
    bits = -np.take_along_axis(logs, labels[..., None], -1)[labels >= 0] / math.log(2)
    assert mixed["test_scored"] == len(bits) == len((LINE * 301).encode()) // 20
    assert mixed["test_bits_per_byte"] == pytest.approx(bits.mean(), rel=1e-4)
    entropy = scipy.stats.entropy(np.bincount(labels[labels >= 0]), base=2)
    assert mixed["test_constant_guess"] == pytest.approx(entropy)
    assert mixed["test_bits_per_byte"] + 0.4 < none["test_bits_per_byte"] < entropy
    assert "test bits per byte" in outcome.report and f"{entropy:.3f}" in outcome.report
    assert evaluate(run).loss == pytest.approx(mixed["test_loss"])
    assert evaluate(run, data=run.config.data) == evaluate(run)  # Never the text that it learned.
    (other := tmp_path / "other.txt").write_text(LINE * 50, encoding="utf-8")
    with pytest.raises(UsageError, match="trained on all"):
        evaluate(run, data=other)
    other.write_text(LINE[::-1] * 50, encoding="utf-8")
    assert evaluate(run, data=other).examples == math.ceil(len(LINE.encode()) * 50 / 32)


def test_a_new_process_continues_the_prompt(outcome):
    run = outcome.workdir / "text_lm/yb_causal/seed0"
    flags = as_flags({"workdir": run, "prompt": LINE[20:30], "length": 20, "temperature": 0})
    done = subprocess.run(
        [sys.executable, "-m", "yb_jax", "generate", *flags],
        cwd=ROOT,
        capture_output=True,
        check=True,
        env={**os.environ, "PYTHONIOENCODING": "utf-8"},
    )
    assert done.stdout == (2 * LINE).encode()[20:50] + b"\n"
    texts = load_run(run).generate(["", LINE[:12]], 9, temperature=0)
    assert texts[1] == LINE[12:21] and len(texts[0]) > 4


def test_generated_bytes_become_valid_text_without_controls(monkeypatch):
    written = b"\x1b[2J\x00\xc3\xa9\xc2\x9b\xff\n\xe2"
    monkeypatch.setattr(generation, "sample", lambda *_: ([byte] for byte in written))
    pieces = generation.continuations(None, None, [""])
    assert "".join(piece for (piece,) in pieces) == "\ufffd[2J\ufffdé\ufffd\ufffd\n\ufffd"


def test_each_kind_of_run_refuses_the_other_kinds_command(outcome, finished, capsys):
    assert main(["generate", f"--workdir={finished}"]) == 2
    assert "--task=text_lm" in capsys.readouterr().err
    assert main(["predict", f"--workdir={outcome.workdir}/text_lm/none/seed0", "--data=a.csv"]) == 2
    assert "labels each token" in capsys.readouterr().err


class Peek(nn.Module):
    """Looks one token ahead, through a gain that starts at zero."""

    @nn.compact
    def __call__(self, x, mask=None):
        ahead = jnp.concatenate([x[:, 1:], 0 * x[:, :1]], axis=1)
        return x + self.param("gain", nn.initializers.zeros, ()) * ahead


def test_a_users_mixer_is_probed_before_training(outcome, tmp_path):
    data = outcome.workdir / "text.txt"
    config = make_config("text_lm", "tests.training.test_language:Peek", data=data, **TINY)
    with pytest.raises(UsageError, match=r"Peek sees later tokens.*yb_causal, "):
        train(config, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_diagnostics_run_causally_and_several_runs_share_a_plot_of_lengths(tmp_path, capsys):
    tasks, settings = (
        ["mqar", "selective_copy", "parity"],
        {**TINY, "validations": 1, "num_items": 4},
    )
    results = sweep(tasks, ["lru"], workdir=tmp_path, **settings).results
    assert [r["config"]["options"] for r in results] == [{"causal": True}] * 3
    assert [r["test_scored"] for r in results] == [21 * 4, 21 * 4, 21 * 15]
    assert main(["eval", f"--workdir={tmp_path}", "--lengths=16,40"]) == 0
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [line["length"] for line in lines] == [16, 40] * 3
    assert sorted(line["accuracy"] for line in lines[::2]) == sorted(
        r["test_accuracy"] for r in results
    )
    assert (tmp_path / "lengths.png").exists()
