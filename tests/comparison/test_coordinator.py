"""Whole sweeps, with threads for workers."""

import collections
import concurrent.futures
import dataclasses
import functools
import json
import shutil
import signal
import threading
import time
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from tests.helpers import TINY, as_flags, normal, poison, snapshot, tiny_config
from yb_jax.cli import main
from yb_jax.comparison import sweep, write_report
from yb_jax.comparison.plan import stored as records
from yb_jax.comparison.report.tables import collect_tables
from yb_jax.comparison.run import dispatch, executors, worker
from yb_jax.errors import UsageError
from yb_jax.ops.platform import compiling_for
from yb_jax.training import load_run, train
from yb_jax.training.engine import interrupts, loop, memory, programs
from yb_jax.training.store.workdir import locked

SMALL = {"width": 8, "depth": 1, "batch_size": 8, "steps": 8, "validations": 1}
RATES = [1e-3, 5e-2, 1e30]
plain = functools.partial(sweep, ["induction"], ["none"], **TINY)


def tuned(folder, flipped=0, **changes):
    random = np.random.RandomState(0)
    y = np.arange(120) % 2
    x = random.normal(size=(120, 6)) + y[:, None]
    np.savez(
        folder / "d.npz", x_train=x[:80], y_train=y[:80], x_test=x[80:], y_test=y[80:] ^ flipped
    )
    options = {"data": str(folder / "d.npz"), "tune": True, "rates": RATES, "trial_steps": 6}
    options |= {"mixers": ["none"], "seeds": [0, 1], "workers": 1, **SMALL, **changes}
    return sweep(workdir=folder / "out", **options)


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    return tuned(tmp_path_factory.mktemp("tuned"))


@pytest.fixture
def copied(outcome, tmp_path):
    return shutil.copytree(outcome.workdir, tmp_path / "out") / "d/none"


@pytest.mark.slow
def test_the_best_trial_runs_the_seeds_and_one_that_diverges_loses(outcome):
    cell = outcome.workdir / "d/none"
    low, high, wild, *_ = (tuning := records.read_tuning(cell)).trials
    assert wild.done and wild.score is None and not outcome.failures
    assert (high.score, -high.loss) > (low.score, -low.loss)
    best = max((t for t in tuning.trials if t.final), key=lambda t: (t.score, -t.loss))
    rate = best.settings["learning_rate"]
    assert [(r["config"]["learning_rate"], r["steps"]) for r in outcome.results] == [(rate, 8)] * 2
    trial = json.loads((cell / "trial0/result.json").read_text())
    assert trial["steps"] == 6 and not [key for key in trial if key.startswith("test")]
    assert load_run(cell / "seed1").config.seed == 1
    for words in (f"learning_rate={rate}", "Every mixer had 7 trials", "diverged: none="):
        assert words in outcome.report
    assert "(edge)" not in outcome.report and (outcome.workdir / "tuning.png").exists()
    assert not list(cell.glob("trial*/checkpoints")) and list(cell.glob("seed*/checkpoints"))
    assert not list(outcome.workdir.glob(".running*"))


@pytest.mark.slow
def test_flipping_every_test_label_changes_no_trial(outcome, tmp_path):
    flipped = tuned(tmp_path, flipped=1)
    assert len({str(records.read_tuning(o.workdir / "d/none")) for o in (outcome, flipped)}) == 1
    for a, b in zip(outcome.results, flipped.results, strict=True):
        assert a["test_accuracy"] == pytest.approx(1 - b["test_accuracy"]) != 0.5


def test_a_tuned_sweep_resumes_and_prints_its_plan(outcome, copied, tmp_path, capsys):
    for name in ("seed1", "trial1"):
        shutil.rmtree(copied / name)
    before = [snapshot(copied / name) for name in ("trial0", "trial2", "seed0")]
    assert tuned(tmp_path).results[1]["test_loss"] == outcome.results[1]["test_loss"]
    assert [snapshot(copied / name) for name in ("trial0", "trial2", "seed0")] == before
    said = capsys.readouterr().err
    assert "5 trials of 6 steps (learning_rate in 0.001, 0.05, 1e+30)" in said
    assert "9 runs, 1 still to do" in said


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates": [0.1]}, r"was tuned with --rates=0\.001,"),
        ({"trial_steps": 3}, "--trial_steps=6"),
        ({"width": 32}, "width: 8 there, 32 now"),
        ({"steps": 9}, "steps: 8 there, 9 now"),
        ({"dropout": 0.5}, "dropout: 0.0 there"),
        ({"flipped": 1}, "data fingerprint"),
        ({"match": "parameters"}, "began with --match=none"),
    ],
)
def test_trials_are_never_reused_under_other_settings(copied, tmp_path, changes, message):
    before = snapshot(copied)
    with pytest.raises(UsageError, match=message):
        tuned(tmp_path, seeds=[5], **changes)
    assert snapshot(copied) == before


@pytest.mark.slow
def test_lower_rates_in_the_same_folder_follow_a_search_that_diverged(tmp_path):
    assert "Give lower --rates" in tuned(tmp_path, rates=[1e30]).failures["d/none"]
    for _ in range(2):
        again = tuned(tmp_path, rates=[0.01])
        assert len(again.results) == 2 and not again.failures
    assert (tmp_path / "out/d/none/diverged0/tuning.json").exists()


def test_data_that_leaves_nothing_to_validate_on_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("text,label,split\na,x,train\nb,y,test\n")
    with pytest.raises(UsageError, match="too few to hold out 1 for val"):
        sweep(data=str(tmp_path / "a.csv"), tune=True, workdir=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_each_worker_compiles_one_step_and_their_number_changes_no_result(
    outcome, tmp_path, monkeypatch
):
    built, make = [], memory.make_train_loop

    def counted(model, objective, mesh, micro):
        built.append(mesh.devices.item().id)
        return make(model, objective, mesh, micro)

    monkeypatch.setattr(programs, "_kept", collections.OrderedDict())
    monkeypatch.setattr(memory, "make_train_loop", counted)
    other = tuned(tmp_path, workers=2)
    assert sorted(built) == [0, 1]
    assert [r["curves"] for r in other.results] == [r["curves"] for r in outcome.results]
    assert len({str(records.read_tuning(o.workdir / "d/none")) for o in (outcome, other)}) == 1


@pytest.mark.slow
def test_a_lone_run_gets_every_device_and_others_what_they_ask_for(tmp_path, split):
    def devices(name, **options):
        return [r["devices"]["count"] for r in plain(workdir=tmp_path / name, **options).results]

    assert devices("a") == [4] and devices("b", workers=1) == [1]
    assert devices("c", seeds=[0, 1], devices_per_run=2, workers=1) == [2, 2]


@pytest.mark.slow
def test_a_race_counts_a_seed_that_diverges(tmp_path, monkeypatch):
    poison(monkeypatch, lambda seed, step: seed == 1)
    for _ in range(2):
        raced = plain("auto", workdir=tmp_path, max_seeds=4, workers=1)
        assert [r["config"]["seed"] for r in raced.results] == [0, 2, 3]
        assert list(raced.failures) == ["induction/none/seed1"]
        assert "4 (1 diverged)" in raced.report and "looks at 3, 4" in raced.report


@pytest.mark.slow
def test_matching_gives_every_model_the_largest_ones_parameters(tmp_path):
    settings = {**TINY, "width": 16, "steps": 2, "validations": 1, "workers": 1}
    matched = sweep(
        ["parity"], ["gated_conv", "none"], workdir=tmp_path, match="parameters", **settings
    )
    large, small = matched.results
    assert abs(small["params"] / large["params"] - 1) < 0.02 and "were widened" in matched.report
    mlps = [
        load_run(tmp_path / f"parity/{m}/seed0").model.mlp_width for m in ("gated_conv", "none")
    ]
    assert mlps[0] == 32 < mlps[1]
    assert large["state_size"] == 3 * 32 and "| 96 " in matched.report


class Mortal(concurrent.futures.ThreadPoolExecutor):
    """Its worker dies the first few times that it is given seed 0."""

    def __init__(self, deaths, error=None):
        super().__init__(1)
        self.deaths, self.error = deaths, error or concurrent.futures.BrokenExecutor()

    def submit(self, function, job, *rest):
        if job.config.seed or not self.deaths:
            return super().submit(function, job, *rest)
        self.deaths -= 1
        (future := concurrent.futures.Future()).set_exception(self.error)
        return future


@pytest.mark.slow
@pytest.mark.parametrize(("deaths", "seeds"), [(2, [0, 1]), (3, [1])])
def test_any_executor_serves_and_a_run_outlives_a_few_workers(tmp_path, deaths, seeds):
    with Mortal(deaths) as executor:
        found = plain([0, 1], workdir=tmp_path, executor=executor)
    assert [result["config"]["seed"] for result in found.results] == seeds
    assert ["lack of memory" in cause for cause in found.failures.values()] == [True] * (deaths - 2)


def test_a_worker_that_does_not_see_the_folder_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("yb_jax.files.appears", lambda path: False)
    (cause,) = plain(workdir=tmp_path, workers=1).failures.values()
    assert "every worker mounts" in cause


@pytest.mark.slow
def test_ctrl_c_stops_threads_at_a_checkpoint_and_the_display_names_each_run(tmp_path, monkeypatch):
    shown, before = [], threading.active_count()

    def show(board, lines):
        if sum(": step " in line for line in lines) == 2 and "left" in lines[0] and not shown:
            shown.extend(lines)
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(dispatch.Board, "show", show)
    with pytest.raises(KeyboardInterrupt, match="SIGINT"):
        plain([0, 1, 2], workdir=tmp_path, workers=2, steps=10**6, validations=1)
    assert shown[0].startswith("[0/3] 2 running, about ") and "none/seed1: step " in shown[2]
    assert len(list(tmp_path.glob("induction/none/seed*/checkpoints/*"))) == 2
    assert not any(worker._busy.values())
    assert not any("ThreadPool" in thread.name for thread in threading.enumerate()[before:])


@pytest.mark.slow
def test_a_trial_is_saved_once_its_checkpoint_is_due(tmp_path):
    train(tiny_config(trial=True, steps=2, checkpoint_seconds=0), tmp_path)
    assert (tmp_path / "checkpoints/1").is_dir()


def test_the_tries_that_dask_has_made_count_as_ours(tmp_path):
    killed = type("KilledWorker", (Exception,), {"allowed_failures": 3})()
    with Mortal(9, killed) as executor:
        (cause,) = plain([0], workdir=tmp_path, executor=executor).failures.values()
    assert executor.deaths == 8 and "4 times" in cause


def test_an_accelerator_is_shared_by_small_models_alone():
    def workers(options=(), **sizes):
        hired = executors.make_workers(executors.WorkerOptions(*options), [tiny_config(**sizes)])
        with hired as found:
            return found.size

    assert workers() == 4
    with compiling_for("gpu"):
        assert (workers(), workers(width=256, depth=8), workers([9]), workers([0, 2])) == (
            12,
            4,
            9,
            2,
        )
        with pytest.raises(UsageError, match="Lower --workers"):
            workers([3, 2])


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "together"), [(2**40, 3), (2.5 * 2**30, 2)])
def test_runs_share_a_device_within_its_memory_at_the_callers_precision(
    tmp_path, monkeypatch, limit, together
):
    held, meeting, opened = [], threading.Barrier(together), loop.Trainer._open_log

    def open_in_company(trainer):
        if len(held) < together:
            meeting.wait(120)
        held.append(len(memory._held[trainer.mesh]))
        opened(trainer)

    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices()[:1])
    monkeypatch.setattr(memory, "planned_bytes", lambda compiled: 2**30)
    monkeypatch.setattr(memory, "device_limit", lambda processes: limit)
    with jax.default_matmul_precision("float32"):
        alone = plain([0, 1, 2], workdir=tmp_path / "alone", workers=1)
        monkeypatch.setattr(loop.Trainer, "_open_log", open_in_company)
        shared = plain([0, 1, 2], workdir=tmp_path / "shared", workers=3)
    assert max(held) == together
    assert [r["test_loss"] for r in shared.results] == [r["test_loss"] for r in alone.results]
    assert [r["matmul_precision"] for r in shared.results] == ["float32"] * 3


@pytest.mark.slow
def test_slices_in_moved_folders_with_results_alone_end_as_one_call_does(
    outcome, tmp_path, monkeypatch, capsys
):
    clock, record, lefts = SimpleNamespace(time=time.time, steps=0), loop.Trainer._record, []

    def record_for_a_while(self, rows):
        clock.steps += len(rows)
        if clock.steps > 20:
            clock.time = lambda: time.time() + 3600
        return record(self, rows)

    monkeypatch.setattr(interrupts, "time", clock)
    monkeypatch.setattr(loop.Trainer, "_record", record_for_a_while)
    (here := tmp_path / "0").mkdir()
    while (found := tuned(here, minutes=60)).left:
        lefts.append(found.left)
        for run in (path.parent for path in list(here.rglob("result.json"))):
            for path in (path for path in run.iterdir() if path.name != "result.json"):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        here, clock.time, clock.steps = here.rename(tmp_path / str(len(lefts))), time.time, 0
    assert len(lefts) > 1 and lefts == sorted(set(lefts), reverse=True)
    assert f"with {lefts[0]} run(s) still to do" in capsys.readouterr().err
    assert [r["curves"] for r in found.results] == [r["curves"] for r in outcome.results]
    shutil.rmtree(here / "out/d/none/seed0")
    (here / "out/d/none/seed0").mkdir()
    (here / "out/d/none/seed0/result.json").write_text(json.dumps(found.results[0]))
    assert tuned(here).results == found.results
    assert [path.name for path in (here / "out/d/none/seed0").iterdir()] == ["result.json"]


@pytest.mark.parametrize("verb", [["train", "--task=induction"], ["bench", "--seeds=0,1"]])
def test_a_command_that_is_out_of_time_exits_with_75(tmp_path, verb):
    assert main([*verb, *as_flags(TINY), "--minutes=1e-6", f"--workdir={tmp_path}"]) == 75


@pytest.mark.slow
def test_a_report_keeps_listing_a_failure_until_the_run_succeeds(tmp_path):
    with Mortal(3) as executor:
        assert "none/seed0" in plain([0, 1], workdir=tmp_path, executor=executor).report
    assert (
        "none/seed0" in write_report(tmp_path)
        and "none/seed0" in plain([1], workdir=tmp_path).report
    )
    assert "Failed" not in plain([0, 1], workdir=tmp_path, workers=1).report


def test_a_tuned_sweeps_recipe_gives_its_scores_plainly(outcome, tmp_path):
    recipe = str(outcome.workdir / "d/d.toml")
    again = sweep([recipe], seeds=[1], workdir=tmp_path, workers=1)
    assert again.results[0]["config"] == outcome.results[1]["config"]
    assert again.results[0]["test_loss"] == outcome.results[1]["test_loss"]
    assert again.results[0]["origins"]["learning_rate"].endswith("tuned")
    assert again.results[0]["tuning"] == outcome.results[1]["tuning"] == "tuned"


def test_tuning_keeps_a_rate_that_the_user_gave(tmp_path):
    with pytest.raises(UsageError, match="Drop one"):
        tuned(tmp_path, learning_rate=0.02)
    assert (
        "learning_rate in 0.02)"
        in tuned(tmp_path, learning_rate=0.02, rates=None, dry_run=True).report
    )


def test_a_dry_run_foretells_a_refusal_and_a_lone_result_is_held_to_its_settings(tmp_path):
    bench = ["bench", "--mixers=none", *as_flags(TINY), f"--workdir={tmp_path}"]
    assert main(bench) == main([*bench, "--dry_run"]) == 0
    assert main([*bench, "--clip=0.5", "--dry_run"]) == main([*bench, "--clip=0.5"]) == 1
    (run := tmp_path / "induction/none/seed0").joinpath("run.json").unlink()
    assert main(bench) == 0
    result = json.loads((run / "result.json").read_text())
    (run / "result.json").write_text(
        json.dumps(result | {"config": result["config"] | {"clip": 2}})
    )
    assert "clip: 2.0 there" in plain(workdir=tmp_path).failures["induction/none/seed0"]


def test_a_second_sweep_of_a_task_is_kept_out(tmp_path):
    with locked(tmp_path / "induction"):
        with pytest.raises(UsageError, match="Another process"):
            plain(workdir=tmp_path)
        assert not list(tmp_path.rglob("*.json")) and plain(workdir=tmp_path, dry_run=True).report


@pytest.mark.slow
def test_other_options_are_rows_of_their_own(tmp_path):
    bench = functools.partial(sweep, ["induction"], workdir=tmp_path, workers=1, **TINY)
    first = bench(["yb"], options={"num_basis": 2}).results
    second = bench(["yb"], options={"num_basis": 3})
    assert all(f"| yb num_basis={n} " in second.report for n in (2, 3))
    listed = bench(["yb@num_basis=3", "yb@num_basis=2"])
    assert listed.results == second.results + first
    assert [p.name for p in sorted(tmp_path.glob("induction/*/"))] == ["yb", "yb-num_basis=3"]
    flags = ["bench", "--mixers=yb_tower@hops=[1,2],yb_tower", f"--workdir={tmp_path}", "--dry_run"]
    assert main(flags) == 0


def test_an_unfinished_sweep_says_so_until_it_is_finished(tmp_path):
    def says_so():
        return ["unfinished" in (tmp_path / f"report.{kind}").read_text() for kind in ("md", "tex")]

    plain(workdir=tmp_path, workers=1)
    assert plain([0, 1], workdir=tmp_path, workers=1, minutes=1e-6).left and all(says_so())
    assert not plain([0, 1], workdir=tmp_path, workers=1).left and not any(says_so())


def quantities(folder, unit, overflow=False, **flags):
    x = normal(200, 4) / 1000
    y, x[-1, 0] = 1000 * unit * x.sum(1, float), 9.9e37 if overflow else x[-1, 0]
    np.savez(folder / "q.npz", x=x, y=y, split=np.repeat(["train", "val", "test"], [120, 30, 50]))
    how = {"target": "number", "workers": 1, **SMALL, **flags}
    return sweep(data=folder / "q.npz", mixers=["none"], workdir=folder / f"out{unit}", **how)


@pytest.mark.slow
def test_a_diverged_seed_counts_in_every_column_in_any_unit(tmp_path, monkeypatch):
    poison(monkeypatch, lambda seed, step: seed == 1)
    found = []
    for unit in (1e-25, 1e25):
        (result,) = (outcome := quantities(tmp_path, unit, seeds=[0, 1])).results
        (row,) = collect_tables(outcome.workdir)[0].rows
        both = result["test_mae"] + result["test_constant_mae"]
        assert row.mean("test_mae") / both == pytest.approx(0.5)
        found.append(np.array([*row.scores.errors, row.interval[1], row.mean("val_rmse")]) / unit)
    assert found[0] == pytest.approx(found[1], rel=0.2) and found[0].min() > 0.01


@pytest.mark.slow
def test_a_score_that_is_not_finite_is_not_published(tmp_path):
    outcome = quantities(tmp_path, 1, overflow=True)
    assert "not finite" in outcome.failures["q/none/seed0"]
    assert not list(tmp_path.rglob("result.json"))


def test_a_row_with_fewer_trials_gets_no_verdict(outcome):
    (table,) = collect_tables(outcome.workdir)
    (row,) = table.rows
    few = dataclasses.replace(row.tuning, trials=row.tuning.trials[2:])
    rows = [row, dataclasses.replace(row, tuning=few)]
    assert dataclasses.replace(table, rows=rows).spared == {1}


def test_two_results_of_one_run_are_refused_within_one_folder(copied):
    path = shutil.copytree(copied / "seed0", copied / "again") / "result.json"
    assert write_report(copied.parents[1])
    path.write_text(json.dumps(json.loads(path.read_text()) | {"test_loss": 9.0}))
    with pytest.raises(UsageError, match="different results of one run"):
        write_report(copied.parents[1])


def test_one_axis_can_move_several_settings(tmp_path):
    def plan(axis, names="pool, clip"):
        text = f'format = 3\n[settings]\nsource = "induction"\n[tune]\n"{names}" = {axis}'
        (recipe := tmp_path / "joint.toml").write_text(text)
        how = {"workdir": tmp_path / "w", "tune": True, "dry_run": True}
        return sweep([str(recipe)], ["none"], **how, **TINY).report

    assert "pool=mean clip=1.0 or pool=max clip=0.5)" in plan('[["max", 0.5], ["mean", 1.0]]')
    for axis in ('["max", 0.5]', '[["max"]]', "[]"):
        with pytest.raises(UsageError, match="a1, b1"):
            plan(axis)
    with pytest.raises(UsageError, match="learning_rate an axis of its own"):
        plan("[[0.1, 0.5]]", "learning_rate, clip")
