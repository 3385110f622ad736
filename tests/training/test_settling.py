"""What the data settles: the period, and whether the control `linear` applies."""

import json

import numpy as np
import pytest

from tests.helpers import ROOT, gap, normal, tiny_config
from yb_jax.cli import main
from yb_jax.comparison import sweep
from yb_jax.data import DataConfig, load_dataset
from yb_jax.data.period import measure_period
from yb_jax.errors import UsageError
from yb_jax.training import load_run, make_config, train
from yb_jax.training.settings.settling import settle

SMALL = {"width": 8, "depth": 1, "batch_size": 8, "steps": 4, "validations": 1}
STEPS, PHASES = np.arange(120), 6 * np.random.RandomState(0).rand(60, 1)
CYCLE = np.sin(2 * np.pi * STEPS / 12 + PHASES) + 0.5 * normal(60, 120)


def saved(folder, x, y=None, name="d.npz"):
    np.savez(folder / name, x=x, y=np.arange(len(x)) % 2 if y is None else y)
    return str(folder / name)


@pytest.mark.parametrize(
    ("x", "period"),
    [
        (CYCLE, 12),
        (np.stack([CYCLE, 1000 + normal(60, 120) / 100, CYCLE[::-1]], -1), 12),
        (np.where(60 + np.arange(60)[:, None] > STEPS, CYCLE, np.nan), 12),
        (np.tile(normal(60, 10).cumsum(1), 12) + 0.2 * normal(60, 120), 10),
        (CYCLE[:, :30], 0),
        (normal(60, 120), 0),
        (normal(60, 120).cumsum(1), 0),
        (np.exp(-np.square((STEPS - 20 * PHASES) / 9)), 0),
        (np.ones((60, 120)) * PHASES, 0),
        (normal(60, 1), 0),
    ],
)
def test_a_period_is_found_where_there_is_one(tmp_path, x, period):
    assert measure_period(load_dataset(DataConfig(data=saved(tmp_path, x))).train) == period


def test_who_is_told_what(tmp_path):
    def period(mixer, preset="quick", **flags):
        config = make_config("", mixer, preset, data=saved(tmp_path, CYCLE), **flags)
        return settle(config, load_dataset(config)).period

    assert period("yb_tower") == period("transformer+lru") == period("s5", period="auto") == 12
    assert (period("yb", period="7"), period("yb", period=0), period("transformer")) == (7, 0, 0)
    assert period("yb", "paper") == period("yb", "lra") == period("yb", permutation="random") == 0
    assert settle(tiny_config(), load_dataset(tiny_config())).period == 0
    assert make_config(str(ROOT / "tests/fixtures/a1fb813/chosen.toml"), "yb", "tiny").period == 0
    for mixer, value in (("none", 7), ("yb", 1), ("yb", -2), ("yb", "row"), ("yb", 2.5)):
        with pytest.raises(UsageError, match="period"):
            period(mixer, period=value)


@pytest.mark.slow
def test_a_run_says_and_stores_its_period_and_a_later_one_inherits_it(tmp_path, capsys):
    data, run = saved(tmp_path, CYCLE), tmp_path / "run"
    for flags in ({}, {"period": "auto"}, {"period": 12}):
        result = train(make_config(data=data, mixer="yb_tower", **SMALL, **flags), run)
        assert (result["config"]["period"], result["config"]["residual"]) == (12, "change")
    said = capsys.readouterr().err
    assert "a period of 12 steps" in said and "recipe has changed" not in said
    with pytest.raises(UsageError, match="period: 12 there, 0 now"):
        train(make_config(data=data, mixer="yb_tower", period=0, **SMALL), run)
    hops = load_run(run).model.mixer().hops_at(120)
    assert {11, 12, 13} < {*hops}

    noise = saved(tmp_path, normal(60, 300, seed=1), name="noise.npz")
    train(make_config(data=noise, init_from=run, length=300, steps=2), tmp_path / "later")
    later = load_run(tmp_path / "later")
    assert (later.config.period, later.model.mixer().hops_at(300)) == (12, hops)


def test_each_row_of_a_sweep_is_settled_and_tuned_alike(tmp_path, capsys):
    plan = sweep(data=saved(tmp_path, CYCLE), tune=True, dry_run=True, workdir=tmp_path / "w")
    lines = {line.split(":")[0].split("/")[-1]: line for line in plan.report.splitlines()}
    assert "period_share" in lines["lru"] and "min_radius=0.0" in lines["lru"]
    assert "centered=True" in lines["s4d_lin"] and "max_step=1.0" in lines["s4d_lin"]
    assert "residual=change" in lines["yb"] and ";" not in lines["linear"]
    assert len({lines[name].split()[3] for name in ("yb", "s4d_lin", "linear")}) == 1


@pytest.mark.parametrize(
    ("x", "flags", "has_it"),
    [
        (CYCLE, {"match": "parameters"}, True),
        (np.where(60 + np.arange(60)[:, None] > STEPS, CYCLE, np.nan), {}, False),
        (abs(CYCLE).astype(int), {"kind": "tokens"}, False),
    ],
)
def test_linear_is_in_the_default_table_for_numbers_of_one_shape(tmp_path, x, flags, has_it):
    plan = sweep(data=saved(tmp_path, x), dry_run=True, workdir=tmp_path / "w", **flags)
    cells = " ".join(plan.report.split())
    assert ("d/linear | 722 |" in cells) == ("d/linear" in cells) == has_it


def test_linear_refuses_tokens_and_hybrids(tmp_path, capsys):
    for mixer, cause in (("linear", "takes numbers"), ("yb+linear", "no hybrid")):
        assert main(["train", "--task=induction", f"--mixer={mixer}", f"--workdir={tmp_path}"]) == 2
        assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_linear_learns_a_plane_and_stands_among_the_controls(tmp_path):
    x = normal(1500, 6, 2)
    data = saved(tmp_path, x, x[:, 1, 0] > x[:, 4, 1])
    outcome = sweep(data=data, mixers=["linear"], steps=200, workdir=tmp_path / "w")
    assert outcome.results[0]["test_accuracy"] > 0.95 and "linear (control)" in outcome.report
    assert main(["export", f"--workdir={tmp_path}/w/d/linear/seed0"]) == 0


@pytest.mark.slow
def test_linear_on_a_quantity_is_ridge_regression(tmp_path):
    x = normal(80, 30).cumsum(1)
    data = saved(tmp_path, x, x[:, 20] - x[:, 19] + 0.1 * normal(80, seed=1))
    config = make_config(data=data, mixer="linear", target="number", differences=0, steps=5)
    result, train_set = train(config, tmp_path / "run"), load_dataset(config).train
    assert result["test_rmse"] < 0.3 * result["test_constant_guess"]
    inputs, _, y = train_set.take(np.arange(len(train_set)))
    bias, kernel = sorted(load_run(tmp_path / "run").params["head"].values(), key=np.ndim)
    # At the solution, the slope of the squared error is the penalty times the weights.
    slope = inputs[..., 0].T @ (y - inputs[..., 0] @ kernel - bias)
    penalty = (slope * kernel).sum() / (kernel**2).sum()
    assert penalty > 0 and gap(slope, penalty * kernel) < 0.05 * abs(slope).max()
    assert json.loads((tmp_path / "run/run.json").read_text())["config"]["period"] == 0
