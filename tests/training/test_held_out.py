"""Nothing that a run or its parents trained on is scored, and no stranger's file is replaced."""

import dataclasses
import shutil

import numpy as np
import pytest

from tests.data.test_signals import STEPS, X, recording, table
from tests.helpers import normal, snapshot
from yb_jax.cli import main
from yb_jax.data import DataConfig, load_dataset
from yb_jax.data.seen import hashes_of, unseen
from yb_jax.errors import UsageError
from yb_jax.training import evaluate, load_run, make_config, train

SMALL = {"mixer": "none", "width": 8, "depth": 1, "steps": 4, "validations": 1}
FRESH = normal(200, 6, seed=1)


def saved(path, inputs, header=STEPS, scale=1):
    path.write_bytes(table(f"{header},target", np.c_[inputs, scale * inputs.mean(1)]))
    return path


def test_a_recording_is_recognised_at_another_offset(tmp_path):
    def windows(first):
        (tmp_path / f"{first}.csv").write_bytes(recording(1000, first))
        return load_dataset(DataConfig(data=str(tmp_path / f"{first}.csv"), window=16))

    old, new = windows(0), windows(405).train
    left = unseen(new, hashes_of(old.train), "windows", "it")
    raw = np.abs(left.rows[left.chosen][..., 0])
    assert 768 <= raw.min() < 768 + 16 and raw.max() > 1150
    assert len(unseen(old.test, hashes_of(old.train), "windows", "it")) == len(old.test)


@pytest.fixture(scope="module")
def parent(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parent")
    train(make_config(data=saved(folder / "a.csv", X), **SMALL), folder / "run")
    return load_run(folder / "run")


def tuned(parent, path, **flags):
    return train(
        make_config(data=path, init_from=parent.folder, steps=4, **flags), path.parent / "run"
    )


@pytest.mark.slow
@pytest.mark.parametrize("kept_hashes", [True, False])
def test_eval_leaves_out_what_was_trained_on(parent, tmp_path, kept_hashes):
    run = dataclasses.replace(parent, folder=shutil.copytree(parent.folder, tmp_path / "run"))
    if not kept_hashes:
        (run.folder / "seen.npz").unlink()
    trained = X[load_dataset(run.config).train.chosen]
    both = evaluate(run, saved(tmp_path / "both.csv", np.r_[trained, FRESH[:9]]))
    assert both.rmse == pytest.approx(evaluate(run, saved(tmp_path / "new.csv", FRESH[:9])).rmse)
    with pytest.raises(UsageError, match="trained on all 48"):
        evaluate(run, saved(tmp_path / "old.csv", trained))


@pytest.mark.slow
def test_fine_tuning_holds_out_unseen_examples_and_takes_a_new_scale(parent, tmp_path):
    inputs = np.r_[X, FRESH[:60]]
    result = tuned(parent, saved(tmp_path / "b.csv", inputs, STEPS.upper(), scale=1000))
    child = load_run(tmp_path / "run")
    dataset = load_dataset(child.config)
    scored = np.setdiff1d(dataset.test.chosen, load_dataset(parent.config).train.chosen)
    assert 0 < len(scored) < len(dataset.test)
    targets = 1000 * inputs.mean(1)
    assert sorted(result["test_targets"]["true"][0]) == pytest.approx(sorted(targets[scored]), 1e-3)
    errors = targets[scored] - targets[dataset.train.chosen].mean()
    assert result["test_constant_guess"] == pytest.approx(np.sqrt(np.mean(errors**2)), 1e-3)
    assert evaluate(child).rmse == pytest.approx(result["test_rmse"], 1e-4)
    with pytest.raises(UsageError, match="trained on all"):
        evaluate(child, saved(tmp_path / "old.csv", X[load_dataset(parent.config).train.chosen]))


@pytest.mark.slow
def test_fine_tuning_takes_the_new_length_and_refuses_moved_columns(parent, tmp_path):
    with pytest.raises(UsageError, match="order of columns"):
        tuned(
            parent, saved(tmp_path / "b.csv", FRESH, "t1,t0,t2,t3,t4,t5"), text_column="1,2,3,4,5,6"
        )
    longer = saved(tmp_path / "c.csv", FRESH.reshape(100, 12), ",".join(f"t{n}" for n in range(12)))
    tuned(parent, longer)
    assert load_run(tmp_path / "run").preprocessing.layout.length == 12


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["predict", "export"])
def test_an_output_replaces_only_its_like(parent, tmp_path, verb, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    saved(tmp_path / "new.csv", FRESH[:3])
    (tmp_path / "link.csv").symlink_to("new.csv")
    (tmp_path / "notes.txt").write_text("mine")
    command = [verb, f"--workdir={parent.folder}", *["--data=new.csv"] * (verb == "predict")]
    before = snapshot(tmp_path), snapshot(parent.folder.parent)
    theirs = ["~/new.csv", "link.csv", "notes.txt", parent.config.data, parent.folder / "model.npz"]
    assert [main([*command, f"--output={path}"]) for path in theirs] == [2] * len(theirs)
    assert (snapshot(tmp_path), snapshot(parent.folder.parent)) == before
    assert [main([*command, "--output=ours"]) for _ in range(2)] == [0, 0]
