"""What release a1fb813 stored opens, and resumes as it did then. Never remake these fixtures."""

import json
import shutil

import jax
import numpy as np
import pytest

from tests.helpers import ROOT, gap
from yb_jax import migrations
from yb_jax.comparison import sweep, write_report
from yb_jax.comparison.record.entries import read_lines, write_lines
from yb_jax.layers import MIXERS
from yb_jax.layers.registry import option_defaults
from yb_jax.training import Config, evaluate, load_run, make_config, train
from yb_jax.training.settings.config import FIELDS

STORED = ROOT / "tests/fixtures/a1fb813"
THEN = json.loads((STORED / "finished.json").read_text())
SMALL = {"width": 8, "depth": 1, "batch_size": 8, "steps": 12, "validations": 2}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "moved")


def assert_as_then(name, results):
    for result, then in zip(results, THEN[name], strict=True):
        own = dict.fromkeys(
            ("look_ahead", "keep_repeats", "as_is"), then["config"]["source"] == "file"
        )
        assert result["config"] == migrations.DEFAULTS | own | then["config"]
        assert result["test_loss"] == pytest.approx(then["test_loss"], abs=1e-4)


def test_every_setting_has_a_frozen_default():
    assert migrations.DEFAULTS.keys() == Config().identity().keys()


def test_no_option_has_changed_its_default():
    """A run stores only the options that were set."""
    for name, then in THEN["options"].items():
        now = {key: option_defaults(MIXERS[name])[key] for key in then}
        assert json.loads(json.dumps(now)) == then, name


def test_a_new_default_changes_nothing_that_was_stored(folder, monkeypatch):
    path = folder / "against/tiny/recorded.jsonl"
    assert b'"norm":"layer' not in path.read_bytes()
    monkeypatch.setitem(Config.__init__.__kwdefaults__, "norm", "batch")
    monkeypatch.setattr(FIELDS["norm"], "default", "batch")
    assert Config().norm == "batch"
    write_lines(folder / "again.jsonl", read_lines(path))
    for entries in map(read_lines, (path, folder / "again.jsonl")):
        assert_as_then("tuned", [entry.runs[0] for entry in entries])
    assert load_run(ROOT / "tests/fixtures/format_1").config.norm == "layer"


def test_a_report_ranks_the_recorded_rows(folder):
    assert all(f"| {name}" in write_report(folder / "against") for name in ("s4d_lin", "none"))


@pytest.mark.slow
def test_a_finished_run_and_its_export_give_their_answers(folder):
    run, series = load_run(folder / "finished"), np.arange(24, dtype=np.float32) % 3
    exported = jax.export.deserialize(bytearray((folder / "model.jax").read_bytes()))
    for found in (run.probabilities([series]), exported.call(series[None, :, None])):
        assert gap(found, THEN["probabilities"]) < 1e-5
    assert evaluate(run).loss == pytest.approx(THEN["finished"][0]["test_loss"], abs=1e-5)
    config = make_config(data=folder / "waves.csv", norm="batch", gate="silu", **SMALL)
    assert_as_then("finished", [train(config, folder / "finished")])


@pytest.mark.slow
def test_a_recordings_run_keeps_its_windows_and_resumes(folder):
    steps = np.stack([np.arange(40.0) // 10 % 2, np.zeros(40)], axis=1)
    assert load_run(folder / "recording").predict([steps]) == THEN["steps"]
    (folder / "recording/result.json").unlink()
    shutil.rmtree(folder / "recording/checkpoints/12")
    config = make_config(data=folder / "room.csv", mixer="s4d_lin", window=16, **SMALL)
    assert_as_then("recording", [train(config, folder / "recording")])


@pytest.mark.slow
def test_a_stopped_run_on_a_group_resumes(folder, capsys):
    sizes = {"length": 8, "train_size": 64, "val_size": 10, "test_size": 21, "longest": 32}
    config = make_config("group_a5", "deltaproduct", options={"num_heads": 2}, **sizes, **SMALL)
    assert_as_then("stopped", [train(config, folder / "stopped")])
    assert "Resuming from step 6" in capsys.readouterr().err


@pytest.mark.slow
def test_a_half_tuned_sweep_finishes(folder, monkeypatch):
    """Its release trained the hops of `yb` beyond half the length too. Nothing else may differ."""
    monkeypatch.setattr("yb_jax.layers.yb.within_half", lambda weights, *_: weights)
    how = {"tune": True, "rates": [0.003, 0.01], "trial_steps": 4, "workers": 1}
    outcome = sweep([str(folder / "tiny.toml")], None, [0], "tiny", folder / "tuned", **how)
    assert_as_then("tuned", outcome.results)
