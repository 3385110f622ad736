import json
import shutil

import numpy as np
import pytest

from benchmarks import context, records, result_tables
from tests.helpers import ROOT
from yb_jax.comparison.plan.stored import Rules, write_rules
from yb_jax.comparison.report.tables import collect_tables
from yb_jax.data import load_dataset
from yb_jax.errors import UsageError
from yb_jax.training import evaluate, load_run, make_config, train
from yb_jax.training.settings.config import TUNED

RESULT = json.loads(next((ROOT / "tests/fixtures/format_2").rglob("result.json")).read_text())


def store(folder, **scores):
    for mixer, values in scores.items():
        for seed, value in enumerate(values):
            config = RESULT["config"] | {"task": "smnist", "preset": "quick"}
            result = RESULT | {
                "config": config | {"mixer": mixer, "seed": seed, "trial": False},
                "data": RESULT["data"] | {"test": 10_000},
                "objective": "classification",
                "test_accuracy": value,
                "test_standard_error": 0.005,
            }
            path = folder / "smnist" / mixer / f"seed{seed}" / "result.json"
            path.parent.mkdir(parents=True)
            path.write_text(json.dumps(result))
    return folder


def test_a_sweep_replaces_its_own_rows_and_no_others(tmp_path):
    results = tmp_path / "results"
    records.record(store(tmp_path / "first", yb=[0.1, 0.2, 0.3], lru=[0.4]), results)
    records.record(store(tmp_path / "second", yb=[0.8, 0.9]), results)
    (table,) = records.tables("quick", results)
    assert {row.mixer: row.scores.values for row in table.rows} == {"yb": [0.8, 0.9], "lru": [0.4]}
    with pytest.raises(UsageError, match="holds no finished run"):
        records.record(tmp_path / "nothing", results)


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [
        ([0.9, 0.9, 0.91], "ours is ahead"),
        ([0.7, 0.7, 0.71], "ours is behind"),
        ([0.79, 0.81, 0.83], "cannot be told apart"),
        ([0.99], "not ranked"),
    ],
)
def test_the_headline_follows_the_verdicts(tmp_path, ours, verdict):
    others = {"yb": [0.3] * 3, "lru": [0.8, 0.8, 0.81], "fnet": [0.5] * 3, "none": [0.1] * 3}
    line = result_tables.headline(collect_tables(store(tmp_path, yb_causal=ours, **others)))
    assert verdict in line and "(yb_causal)" in line and "0.803 (lru)" in line


def test_the_headline_says_when_the_control_wins(tmp_path):
    tables = collect_tables(store(tmp_path, yb=[0.3] * 3, lru=[0.6] * 3, none=[0.9] * 3))
    assert "both are behind a control" in result_tables.headline(tables)


def test_a_sweep_of_any_task_and_mixers_can_be_published(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "RESULTS", tmp_path)
    monkeypatch.setattr(records, "TASKS", ("pmnist",))
    copies = {"format": 1, "fingerprints": {RESULT["data"]["fingerprint"]: "blurred"}}
    (tmp_path / "copies.json").write_text(json.dumps(copies))
    records.record(store(tmp_path / "a", yb=[0.9]), alone := tmp_path / "alone")
    records.record(store(tmp_path / "b", yb=[0.9], lru=[0.8]), pair := tmp_path / "pair")
    assert "smnist" not in result_tables.headline(records.tables("quick", alone))
    assert "0.800 (lru)" in result_tables.headline(records.tables("quick", pair))
    assert result_tables.name_of(records.tables("quick", alone)[0]) == "smnist (blurred)"


def test_only_the_rows_that_are_behind_are_in_brackets_at_a_glance(tmp_path):
    scores = {"none": [0.1] * 3, "lru": [0.8, 0.8, 0.81], "yb": [0.79, 0.81, 0.83], "s5": [0.9]}
    lines = result_tables.at_a_glance(collect_tables(store(tmp_path, **scores))).splitlines()
    assert [line.replace("|", "").split() for line in lines[2:]] == [
        ["yb", "0.810"],
        ["lru", "0.803"],
        ["s5", "0.900"],
        ["none", "(0.100)"],
    ]


def test_an_untuned_row_among_tuned_ones_is_starred_and_gets_no_verdict(tmp_path):
    (table,) = collect_tables(store(tmp_path, yb=[0.9, 0.9, 0.91], lru=[0.5, 0.5, 0.51]))
    table.rows[0].runs[0]["tuning"] = TUNED
    glance = result_tables.at_a_glance([table])
    assert "0.503\\*" in glance and "A starred row had less tuning" in glance
    assert "not tuned alike" in result_tables.headline([table])


def test_a_table_stands_beside_the_command_that_makes_it(tmp_path):
    store(tmp_path, yb=[0.9] * 3, none=[0.1] * 3)
    command = "make bench TASK=smnist SEEDS=0,1,2 MIXERS=yb,none\n"
    assert command in result_tables.in_full(collect_tables(tmp_path))
    write_rules(tmp_path / "smnist", Rules(looks=(3, 5)))
    command = "make bench TASK=smnist SEEDS=auto FLAGS=--max_seeds=5 MIXERS=yb,none\n"
    assert command in result_tables.in_full(collect_tables(tmp_path))
    recorded = result_tables.in_full(records.tables("quick"))
    assert "make bench TASK=mqar TUNE=1 SEEDS=auto FLAGS=--max_seeds=5 MIXERS=yb_" in recorded
    assert "make bench TASK=lra_text TUNE=1 SEEDS=0,1,2 MIXERS=yb," in recorded


@pytest.mark.slow
def test_a_diagnostic_is_recorded_with_its_scores_at_longer_lengths(tmp_path):
    sizes = {"length": 8, "train_size": 32, "val_size": 8, "test_size": 256, "longest": 0}
    run = tmp_path / "sweep/parity/none/seed0"
    train(make_config("parity", "none", steps=2, width=8, depth=1, validations=1, **sizes), run)
    records.record(tmp_path / "sweep", tmp_path / "results")
    longest = evaluate(load_run(run), length=128).accuracy
    shutil.rmtree(tmp_path / "sweep")
    (table,) = records.tables("quick", tmp_path / "results")
    (curve,) = records.length_curves(table.rows[0])
    assert list(curve.values) == [8, 32, 128] and curve.values[128] == longest


@pytest.mark.slow
def test_a_language_model_is_recorded_with_its_loss_by_position(tmp_path):
    (tmp_path / "text.txt").write_text("".join(f"{n} sheep, " for n in range(600)))
    sizes = {"length": 12, "steps": 10, "width": 8, "depth": 1, "validations": 1}
    folder = tmp_path / "sweep/text_lm/none/seed0"
    train(make_config("text_lm", "none", data=str(tmp_path / "text.txt"), **sizes), folder)
    records.record(tmp_path / "sweep", tmp_path / "results")
    curves = records.position_curves(records.tables("quick", tmp_path / "results"))
    (bits,) = curves["none"]

    run = load_run(folder)
    test = load_dataset(run.config).test
    chances = run.outputs_of(test)
    assert list(bits) == [1, 2, 4, 8, 12]
    for end, places in {1: [0], 4: [2, 3], 12: range(8, 12)}.items():
        scored = [(n, t) for n in range(len(test)) for t in places if test.labels[n, t] >= 0]
        losses = [-np.log2(chances[n, t, test.labels[n, t]]) for n, t in scored]
        assert bits[end] == pytest.approx(np.mean(losses), rel=1e-5)
        assert bits[2] != pytest.approx(np.mean(losses), rel=1e-5)
    context.plot(curves | {"gated_conv": [bits]}, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
