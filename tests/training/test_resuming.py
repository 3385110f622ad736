"""Runs and sweeps outlive a change of their recipe."""

import dataclasses
import functools
import json
import shutil

import pytest

from tests.helpers import ROOT, TINY, tiny_config
from yb_jax.comparison import sweep, write_report
from yb_jax.errors import UsageError
from yb_jax.training import evaluate, load_run, make_config, train
from yb_jax.training.store.resuming import resumed


@pytest.fixture
def begun(tmp_path):
    """A sweep with one run of format 1, stopped half way; and its recipe, changed since."""
    run = shutil.copytree(ROOT / "tests/fixtures/format_1", tmp_path / "out/tiny/yb/seed0")
    shutil.rmtree(run / "checkpoints/12")
    recipe = (run / "tiny.toml").read_text().replace("width = 8", 'width = 16\nnorm = "batch"')
    recipe = recipe.replace("options = { num_basis = 4 }", "mixers.yb.options = { shared = true }")
    (tmp_path / "tiny.toml").write_text(recipe)
    return run, str(tmp_path / "tiny.toml")


@pytest.mark.slow
def test_a_sweep_continues_on_its_stored_settings_and_says_so(begun, capsys):
    run, recipe = begun
    (run / "result.json").unlink()
    for _ in range(2):
        outcome = sweep([recipe], ["yb", "none"], [0, 1], "tiny", run.parents[2], workers=1)
        configs = [result["config"] for result in outcome.results]
        assert [(c["width"], c["norm"]) for c in configs] == [(8, "layer")] * 4
        assert [c["options"] for c in configs] == [{"num_basis": 4}] * 2 + [{}] * 2
        assert "width=8 (now 16)" in capsys.readouterr().err
    assert outcome.report.count("## tiny") == 1


@pytest.mark.parametrize("flags", [{"width": 16}, {"epochs": 1}, {"options": {"shared": True}}])
def test_flags_that_contradict_a_stored_run_are_refused(begun, flags):
    run, recipe = begun
    assert resumed(make_config(recipe, preset="tiny", width=8), run).options == {"num_basis": 4}
    with pytest.raises(UsageError, match="holds a different run"):
        train(make_config(recipe, preset="tiny", **flags), run)


def test_a_config_changed_by_hand_and_a_dropped_flag_are_refused_too(begun, finished):
    run, recipe = begun
    with pytest.raises(UsageError, match="depth: 1 there, 2 now"):
        train(dataclasses.replace(make_config(recipe, preset="tiny"), depth=2), run)
    with pytest.raises(UsageError, match="steps: 12 there"):
        train(make_config("induction"), finished)


def test_a_result_that_lacks_its_control_says_so(begun):
    assert "| best constant guess | unknown" in write_report(begun[0])


def test_more_steps_on_a_finished_run_name_init_from(finished):
    with pytest.raises(UsageError, match=f"steps: 12 there, 24 now.*--init_from={finished}"):
        train(tiny_config(steps=24), finished)


@pytest.mark.slow
def test_the_stored_sweep_of_format_2_opens_and_resumes_on_other_devices(tmp_path, split):
    """The fixture was written on one device. Never regenerate it."""
    folder = shutil.copytree(ROOT / "tests/fixtures/format_2", tmp_path / "moved")
    run = folder / "tiny/yb_selective/seed0"
    stored = json.loads((run / "result.json").read_text())
    assert evaluate(load_run(run)).loss == pytest.approx(stored["test_loss"], abs=1e-5)
    (run / "result.json").unlink()
    outcome = sweep([str(folder / "tiny.toml")], preset="tiny", workdir=folder, tune=True)
    assert outcome.results[0]["test_loss"] == pytest.approx(stored["test_loss"], abs=1e-4)
    assert "learning_rate=0.03" in outcome.report


@pytest.mark.slow
def test_a_half_tuned_sweep_of_format_2_finishes_as_its_release_finished_it(tmp_path):
    """It stopped inside a trial of the second mixer, before the third began. Never remake it."""
    folder = shutil.copytree(ROOT / "tests/fixtures/format_2_half_tuned", tmp_path / "moved")
    command = functools.partial(sweep, [str(folder / "tiny.toml")], None, [0, 1], "tiny", folder)
    with pytest.raises(UsageError, match="width: 8 there, 16 now"):
        command(tune=True, trial_steps=6, width=16)
    outcome = command(tune=True, trial_steps=6, workers=1)
    expected = json.loads((folder / "finished.json").read_text())
    for result, (name, then) in zip(outcome.results, expected.items(), strict=True):
        config = result["config"]
        assert name == f"{config['mixer']}/seed{config['seed']}"
        assert (config["learning_rate"], config["gate"]) == (then["learning_rate"], then["gate"])
        assert result["test_loss"] == pytest.approx(then["test_loss"], abs=1e-4)
    assert "Every mixer had 4 trials" in outcome.report
    assert command(tune=True, trial_steps=6).results == outcome.results


@pytest.mark.slow
def test_a_race_with_a_stored_plan_of_format_1_finishes_as_it_did_then(tmp_path):
    """It stopped when the first mixer was tuned, and the second had not begun. Never remake it."""
    folder = shutil.copytree(ROOT / "tests/fixtures/plan_format_1", tmp_path / "moved")
    how = {"tune": True, "max_seeds": 3, "workers": 1}
    outcome = sweep([str(folder / "tiny.toml")], None, "auto", "tiny", folder, **how)
    expected = json.loads((folder / "finished.json").read_text())
    for result, then in zip(outcome.results, expected.values(), strict=True):
        assert result["config"]["learning_rate"] == then["learning_rate"]
        assert result["test_loss"] == pytest.approx(then["test_loss"], abs=1e-4)


@pytest.fixture
def stored(tmp_path):
    """Folders that release cccfe13 began, and how it finished them. Never remake them."""
    folder = shutil.copytree(ROOT / "tests/fixtures/cccfe13", tmp_path / "moved")

    def agrees(name, results):
        expected = json.loads((folder / "finished.json").read_text())[name]
        for result, then in zip(results, expected, strict=True):
            assert then["config"].items() <= result["config"].items()
            assert result["test_loss"] == pytest.approx(then["test_loss"], abs=1e-4)

    return folder, agrees


@pytest.mark.slow
def test_a_half_finished_run_of_cccfe13_keeps_its_order_and_settings(stored):
    folder, agrees = stored
    agrees("run", [train(tiny_config("gated_conv"), folder / "run")])


@pytest.mark.slow
def test_a_plain_sweep_of_cccfe13_does_too_in_the_runs_it_had_not_begun(stored):
    folder, agrees = stored
    mixers = ["gated_conv", "none"]
    agrees("plain", sweep(["induction"], mixers, [0, 1], workdir=folder / "plain", **TINY).results)


@pytest.mark.slow
def test_a_tuned_and_raced_sweep_of_cccfe13_finishes_as_it_did_then(stored):
    folder, agrees = stored
    how = {"workdir": folder / "raced", "tune": True, "max_seeds": 4, "workers": 1, **TINY}
    agrees("raced", sweep(["parity"], ["gated_conv", "none"], "auto", **how).results)


@pytest.mark.slow
def test_a_sweep_of_cccfe13_keeps_its_recorded_choice_and_its_order(stored):
    folder = stored[0] / "recorded"
    how = {"workdir": folder, "dry_run": True, "show_settings": True}
    report = sweep(["parity"], ["mamba2"], [0, 1], **how).report
    cells = " ".join(report.split())
    for kept in ("learning_rate | 0.00316", "split_apart | False | stored", "longest | 0 | stored"):
        assert kept in cells
    assert "2 runs, 2 still to do" in cells
