"""Tuning rounds and races of seeds, on invented scores and with no training."""

import math
import random

import pytest

from tests.helpers import TINY
from yb_jax.comparison.plan import planning
from yb_jax.comparison.plan.cells import Cell, Plan
from yb_jax.comparison.plan.jobs import Diverged, Done, Failed
from yb_jax.comparison.plan.ledger import Ledger
from yb_jax.comparison.plan.tuning import Search, Trial, Tuning
from yb_jax.errors import UsageError
from yb_jax.training import Config

AXES = """[tune]
    pool = ["max", "mean"]
    [presets.quick.mixers.yb.tune]
    residual = ["output"]
    options.num_basis = [2, 4, 8]
"""


def planned(tmp_path, recipe="", mixers=("yb", "s4d_lin", "fnet"), rates=None, **overrides):
    top, _, rest = recipe.rpartition("---")
    (tmp_path / "mine.toml").write_text(f'{top}\n[settings]\nsource = "induction"\n{rest}')
    task = str(tmp_path / "mine.toml")
    request = planning.Request(mixers, "quick", TINY | overrides, True, rates)
    rows = planning.requested([task], request, False)[task]
    return Plan(tuple(planning.plan_task(task, rows, request, tmp_path / "out")), (0, 1))


def played(plan, score, order=0):
    """Answers the ready runs in a random order. A score of None diverges, and a string fails."""
    ledger, jobs, chance = Ledger(plan), [], random.Random(order)
    while ready := ledger.ready:
        jobs.append(job := chance.choice(ready))
        value = score(job.config)
        result = {"data": {"test": 10_000}, "test_constant_guess": 0.1, "diverged": "NaN"}
        if value is not None:
            split = "val" if job.config.trial else "test"
            result = {"data": {"test": 10_000}, f"{split}_accuracy": value, "val_loss": 1.0}
            result["test_standard_error"] = 0.005
        kind = Diverged if value is None else Done
        ledger.enter(job, Failed(value) if isinstance(value, str) else kind(result))
    assert not ledger.expected
    return ledger, jobs


def peaked_at(rate):
    def score(config):
        bonus = 0.1 * (config.pool == "max") + 0.05 * (config.options.get("num_basis") == 8)
        return 0.8 + bonus - 0.1 * abs(math.log10(config.learning_rate / rate))

    return score


def test_rates_come_first_then_one_axis_at_a_time_then_the_best_two_at_full_length(tmp_path):
    plan = planned(tmp_path, AXES)
    ledger, jobs = played(plan, peaked_at(0.011))
    yb, s4d, fnet = ledger.tunings.values()
    assert [tuple(v for v in t.settings.values() if v != "output") for t in yb.trials] == [
        *[(rate, "mean", 2) for rate in (0.00316, 0.01, 0.0316)],
        *[(0.01, "max", 2), (0.01, "max", 4), (0.01, "max", 8)],
        *[(0.00562, "max", 8), (0.0178, "max", 8), (0.0075, "max", 8)],
        *[(0.01, "max", 8), (0.0075, "max", 8)],
    ]
    for tuning in (s4d, fnet):  # Fewer axes, and so more rates.
        assert len({str(trial) for trial in tuning.trials}) == len(yb.trials)
    assert s4d.trials[3].settings["max_pole_rate"] == 1
    runs = {(j.config.trial, j.config.steps, j.config.seed) for j in jobs}
    assert runs == {(True, 4, 2**31 - 1), (True, 12, 2**31 - 2), (False, 12, 0), (False, 12, 1)}
    seed = next(job.config for job in jobs if job.name == "mine/yb/seed1")
    assert (seed.learning_rate, seed.pool, seed.options) == (0.01, "max", {"num_basis": 8})


@pytest.mark.parametrize(
    ("peak", "chosen", "edges"), [(0.1, 0.1, 0), (1e-3, 1e-3, 0), (9, 0.32, 1)]
)
def test_a_grid_whose_edge_wins_grows_outwards(tmp_path, peak, chosen, edges):
    plan = planned(tmp_path, mixers=["fnet"])
    tuning = played(plan, peaked_at(peak))[0].tunings["mine/fnet"]
    assert tuning.chosen.settings["learning_rate"] == pytest.approx(chosen, rel=0.01)
    assert len(tuning.edges()) == edges


def test_the_second_round_decides(tmp_path):
    plan = planned(tmp_path, mixers=["fnet"])
    ledger, _ = played(plan, lambda c: peaked_at(0.011 if c.steps == 4 else 1)(c))
    tuning = ledger.tunings[plan.cells[0].name]
    assert (tuning.ranked()[0].settings, tuning.chosen.settings) == (
        {"learning_rate": 0.01},
        {"learning_rate": 0.0178},
    )


def test_an_abrupt_task_has_no_short_trials_and_pools_both_seeds(tmp_path):
    plan = planned(tmp_path, "solved_at = 0.9\n---", mixers=["fnet"], val_size=1000)
    first, second = {0.01: 1.0, 0.0316: 0.2}, {0.01: 0.5, 0.0316: 0.6}
    ledger, jobs = played(
        plan, lambda c: (first if c.seed == 2**31 - 1 else second).get(c.learning_rate, 0.1)
    )
    assert {job.config.steps for job in jobs} == {12}
    assert ledger.tunings[plan.cells[0].name].chosen.settings == {"learning_rate": 0.01}


@pytest.mark.parametrize(("recipe", "stays"), [("solved_at = 0.9\n---", True), ("", False)])
def test_trials_at_chance_do_not_lead_away_from_the_recipe(tmp_path, recipe, stays):
    plan = planned(tmp_path, recipe, mixers=["transformer"], val_size=1000)
    ledger, _ = played(plan, lambda c: 0.08 - c.learning_rate / 10 + c.options["num_heads"] / 1e3)
    chosen = ledger.tunings[plan.cells[0].name].chosen.settings
    assert (chosen == {"learning_rate": 0.01, "options.num_heads": 1}) == stays


def test_the_order_of_answers_changes_nothing(tmp_path):
    plan = planned(tmp_path, AXES)
    (first, a), (second, b) = (played(plan, peaked_at(0.05), order) for order in (1, 2))
    assert first.outcomes == second.outcomes and [j.name for j in a] != [j.name for j in b]
    assert {j.name: j.config for j in a} == {j.name: j.config for j in b}


def test_if_every_trial_diverges_the_rates_fall_and_no_seed_runs(tmp_path):
    _, jobs = played(planned(tmp_path, mixers=["fnet"]), lambda config: None)
    assert min(job.config.learning_rate for job in jobs) < 4e-4
    assert all(job.config.trial for job in jobs)


def test_what_the_user_gave_is_no_axis_and_one_rate_is_fixed(tmp_path):
    (cell,) = planned(tmp_path, AXES, ["yb"], [0.5], pool="max", residual="change").cells
    assert cell.search.axes == [[{"options.num_basis": n} for n in (2, 4, 8)]]
    _, jobs = played(Plan((cell,), (0,)), peaked_at(1))
    assert {job.config.learning_rate for job in jobs} == {0.5}


def test_the_rivals_get_their_own_axes_where_those_fit(tmp_path, capsys):
    cells = planned(tmp_path, mixers=["transformer", "mamba2", "s4d_lin"], width=6).cells
    assert [cell.search.axes for cell in cells] == [
        [[{"options.num_heads": n} for n in (1, 2)]],
        [
            [{"options.state_size": n} for n in (32, 16, 64)],
            [{"options.num_heads": n} for n in (2, 4)],
        ],
        [
            [{"max_pole_rate": rate} for rate in (1e-3, 1)],
            [{"options.max_step": step} for step in (0.1, 1)],
            [{"options.centered": centered} for centered in (False, True)],
        ],
    ]
    assert "leaves out num_heads=4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ('poool = ["max"]', "Did you mean pool"),
        ("steps = [1, 2]", "Unknown axis steps"),
        ("pool = []", "List one or more"),
        ('pool = ["sum"]', "mean, max"),
        ("options.num_mode = [1]", "num_modes"),
        ("options.num_basis = [4, 0]", "above 0"),
        ("learning_rate = [0]", "Give numbers above 0"),
    ],
)
def test_a_bad_axis_is_refused_before_anything_is_written(tmp_path, axes, message):
    with pytest.raises(UsageError, match=message):
        planned(tmp_path, f"[tune]\n{axes}")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("sign", "rate", "edges"), [(1, 0.1, []), (-1, 1.0, ["learning_rate"])])
def test_the_choice_follows_the_metric_and_an_edge_is_flagged(sign, rate, edges):
    points = [(0.01, 0.9, 0.5), (0.1, 0.9, 0.4), (1.0, 0.2, 0.1)]
    tuning = Tuning([Trial({"learning_rate": r}, True, *s) for r, *s in points], [], 0, "", sign)
    assert tuning.chosen.settings == {"learning_rate": rate} and tuning.edges() == edges


def test_a_race_stops_the_rows_that_are_behind_and_outlasts_a_failure():
    rows = {
        "yb": [0.8, 0.81] * 5,
        "lru": [0.81, 0.8] * 5,
        "fnet": [0.74, 0.7, 0.72, 0.73, 0.71] * 2,
        "s5": [0.66, 0.74, 0.7, 0.7, 0.7] * 2,
        "rg_lru": [0.8, None, *[0.8] * 8],
        "mamba2": [0.8, "broken", *[0.8] * 8],
        "none": [0.3, 0.31] * 5,
    }
    cells = tuple(Cell(Config(task="t", mixer=mixer), steps=1) for mixer in rows)
    _, jobs = played(Plan(cells, tuple(range(10)), (3, 5, 10)), lambda c: rows[c.mixer][c.seed])
    counts = {mixer: sum(job.config.mixer == mixer for job in jobs) for mixer in rows}
    assert counts == {"yb": 10, "lru": 10, "fnet": 5, "s5": 5, "rg_lru": 10, "mamba2": 3, "none": 3}


def test_an_outcome_replays_the_tuning_of_its_own_cell_alone(tmp_path, monkeypatch):
    plan, replays, replay = planned(tmp_path), [], Search.replay
    monkeypatch.setattr(Search, "replay", lambda *a: replays.append(a) or replay(*a))
    _, jobs = played(plan, peaked_at(0.01))
    assert len(replays) == len(plan.cells) + sum(job.config.trial for job in jobs)
    assert not (tmp_path / "out").exists()
