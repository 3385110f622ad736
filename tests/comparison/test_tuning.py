import json
import shutil

import numpy as np
import pytest

from tests.helpers import TINY, snapshot
from yb_jax.comparison import plan
from yb_jax.comparison.tuning import Trial, Tuning
from yb_jax.errors import UsageError
from yb_jax.training import load_run, sweep

SMALL = {"width": 8, "depth": 1, "batch_size": 8, "steps": 8, "validations": 1}
RATES = [1e-3, 5e-2, 1e30]


def tuned(folder, flipped):
    random = np.random.RandomState(0)
    y = np.arange(120) % 2
    x = random.normal(size=(120, 6)) + y[:, None]
    np.savez(
        folder / "d.npz", x_train=x[:80], y_train=y[:80], x_test=x[80:], y_test=y[80:] ^ flipped
    )
    options = {"data": str(folder / "d.npz"), "tune": True, "rates": RATES, "trial_steps": 6}
    return sweep([], ["none"], [0, 1], workdir=folder / "out", **options, **SMALL)


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    return tuned(tmp_path_factory.mktemp("tuned"), flipped=0)


def test_the_best_trial_runs_the_seeds_and_one_that_diverges_loses(outcome):
    cell = outcome.workdir / "d/none"
    low, high, wild = Tuning.read(cell).trials
    assert wild.done and wild.score is None and not outcome.failures
    assert (high.score, -high.loss) > (low.score, -low.loss)
    assert [(r["config"]["learning_rate"], r["steps"]) for r in outcome.results] == [(5e-2, 8)] * 2
    trial = json.loads((cell / "trial0/result.json").read_text())
    assert trial["steps"] == 6 and not [key for key in trial if key.startswith("test")]
    assert load_run(cell / "seed1").config.seed == 1
    for words in ("learning_rate=0.05", "Every mixer had 3 trials", "diverged: none=1"):
        assert words in outcome.report
    assert "(edge)" not in outcome.report and (outcome.workdir / "tuning.png").exists()


def test_flipping_every_test_label_changes_no_trial(outcome, tmp_path):
    flipped = tuned(tmp_path, flipped=1)
    assert Tuning.read(flipped.workdir / "d/none") == Tuning.read(outcome.workdir / "d/none")
    for a, b in zip(outcome.results, flipped.results, strict=True):
        assert a["test_accuracy"] == pytest.approx(1 - b["test_accuracy"]) != 0.5


def test_a_tuned_sweep_resumes_and_prints_its_plan(outcome, tmp_path, capsys):
    cell = shutil.copytree(outcome.workdir, tmp_path / "out") / "d/none"
    shutil.rmtree(cell / "seed1")
    before = snapshot(cell / "trial0"), snapshot(cell / "trial2"), snapshot(cell / "seed0")
    assert tuned(tmp_path, flipped=0).results[1]["test_loss"] == outcome.results[1]["test_loss"]
    assert (
        snapshot(cell / "trial0"),
        snapshot(cell / "trial2"),
        snapshot(cell / "seed0"),
    ) == before
    assert "3 trials of 6 steps (learning_rate in 0.001, 0.05, 1e+30)" in capsys.readouterr().err
    with pytest.raises(UsageError, match=r"was tuned with --rates=0\.001,"):
        data = str(tmp_path / "d.npz")
        sweep([], ["none"], workdir=tmp_path / "out", data=data, tune=True, rates=[0.1], **SMALL)


def planned(tmp_path, recipe, mixers=("yb", "s4d_lin", "fnet"), **overrides):
    (tmp_path / "mine.toml").write_text('[settings]\nsource = "induction"\n' + recipe)
    task = str(tmp_path / "mine.toml")
    cells = plan.plan_cells([task], mixers, "quick", tmp_path / "out", TINY | overrides, False)
    plan.plan_trials(cells, None, 0)
    return [[trial.settings for trial in cell.tuning.trials] for cell in cells]


def test_more_axes_keep_the_count_equal(tmp_path):
    recipe = """[tune]
        learning_rate = [1e-3, 1e-1]
        pool = ["mean", "max"]
        [presets.quick.mixers.yb.tune]
        options.num_basis = [2, 4, 8]
    """
    yb, s4d, fnet = planned(tmp_path, recipe)
    assert [len({str(trial) for trial in trials}) for trials in (yb, s4d, fnet)] == [12] * 3
    assert yb[-1] == {"learning_rate": 0.1, "pool": "max", "options.num_basis": 8}
    assert (s4d[0]["learning_rate"], s4d[-1]["learning_rate"]) == (1e-3, 0.1)
    assert "pool" not in planned(tmp_path, recipe, pool="max")[0][0]


def test_the_default_grid_is_logarithmic_and_the_same_for_all(tmp_path):
    yb, *others = planned(tmp_path, "")
    assert [t["learning_rate"] for t in yb] == [1e-3, 3.16e-3, 1e-2, 3.16e-2, 1e-1]
    assert others == [yb, yb]


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ('poool = ["max"]', "Did you mean pool"),
        ("steps = [1, 2]", "Unknown axis steps"),
        ("pool = []", "List one or more"),
        ('pool = ["sum"]', "mean, max"),
        ("options.num_mode = [1]", "num_modes"),
        ("options.num_basis = [4, 0]", "above 0"),
        ("learning_rate = [0.1]\noptions.num_basis = [4, 8]", "two or more --rates"),
    ],
)
def test_a_bad_axis_is_refused_before_anything_is_written(tmp_path, axes, message):
    with pytest.raises(UsageError, match=message):
        planned(tmp_path, f"[tune]\n{axes}")
    assert not (tmp_path / "out").exists()


def test_data_that_leaves_nothing_to_validate_on_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("text,label,split\na,x,train\nb,y,test\n")
    with pytest.raises(UsageError, match="too few to hold out 1 for val"):
        sweep(data=str(tmp_path / "a.csv"), tune=True, workdir=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("sign", "rate", "edges"), [(1, 0.1, []), (-1, 1.0, ["learning_rate"])])
def test_the_choice_follows_the_metric_and_an_edge_is_flagged(sign, rate, edges):
    points = [(0.01, 0.9, 0.5), (0.1, 0.9, 0.4), (1.0, 0.2, 0.1)]
    tuning = Tuning([Trial({"learning_rate": r}, True, *s) for r, *s in points], [], 0, "", sign)
    assert tuning.chosen.settings == {"learning_rate": rate} and tuning.edges() == edges
