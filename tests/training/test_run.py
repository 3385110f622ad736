import errno
import json
import shutil
import signal
import threading
import time
from types import SimpleNamespace

import pytest

from tests.helpers import ROOT, poison, snapshot, tiny_config, tree_gap
from yb_jax.comparison import write_report
from yb_jax.data.registry import layout_of
from yb_jax.errors import OutOfTimeError, RunError, UsageError
from yb_jax.ops.platform import compiling_for
from yb_jax.training import evaluate, load_run, make_config, train
from yb_jax.training.engine import checkpoints, feeding, interrupts, loop, memory
from yb_jax.training.engine.interrupts import Interrupted
from yb_jax.training.engine.metrics import read_metrics
from yb_jax.training.engine.scoring import Scorer, useful_devices
from yb_jax.training.store import workdir as folder


def assert_same_run(a, b):
    assert tree_gap(folder.read_variables(a), folder.read_variables(b)) == 0
    assert read_metrics(a) == read_metrics(b)


@pytest.fixture
def unfinished(finished, tmp_path):
    """A run that was killed after its last checkpoint."""
    copy = shutil.copytree(finished, tmp_path / "run")
    (copy / "result.json").unlink()
    (copy / "model.npz").unlink()
    return copy


def test_the_result_records_the_run(finished):
    result = json.loads((finished / "result.json").read_text())
    assert {
        "test_accuracy",
        "test_loss",
        "val_accuracy",
        "params",
        "examples_per_second",
    } <= result.keys()
    assert (result["steps"], result["data"]["test"], result["devices"]["count"]) == (12, 21, 1)
    assert result["config"]["dropout"] == 0.1 and result["mixer_options"]["num_basis"] == 32
    assert "jax" in result["versions"]
    assert [r["step"] for r in read_metrics(finished)] == [*range(1, 7), *range(6, 13), 12]


def test_a_finished_run_is_not_repeated_and_another_config_is_refused(finished):
    before = snapshot(finished)
    assert train(tiny_config(micro_batch=1), finished)["steps"] == 12
    with pytest.raises(UsageError, match=r"width: 8 there, 16 now; steps: 12 there, 13 now"):
        train(tiny_config(width=16, steps=13), finished)
    assert snapshot(finished) == before


def test_the_model_is_chosen_on_validation_and_test_is_scored_once(finished, tmp_path, monkeypatch):
    calls, accuracies = [], iter([0.9, 0.5, 0.123])

    totals = Scorer.totals

    def scripted(self, variables, feeder, *_):
        calls.append((len(feeder.examples), variables))
        return totals(self, variables, feeder) | {"accuracy": next(accuracies), "count": 1}

    monkeypatch.setattr(Scorer, "totals", scripted)
    result = train(tiny_config(), tmp_path)
    assert [size for size, _ in calls] == [10, 10, 21]
    assert (result["best_step"], result["val_accuracy"], result["test_accuracy"]) == (6, 0.9, 0.123)
    assert tree_gap(calls[2][1], calls[0][1]) == 0 < tree_gap(calls[2][1], calls[1][1])


@pytest.mark.slow
def test_signals_save_and_the_run_resumes_bit_for_bit(finished, tmp_path, monkeypatch):
    record = loop.Trainer._record
    for number, step in ((signal.SIGTERM, 1), (signal.SIGINT, 2)):

        def record_then_signal(self, window, number=number):
            signal.raise_signal(number)
            return record(self, window)

        with monkeypatch.context() as patch, pytest.raises(Interrupted, match=number.name):
            patch.setattr(loop.Trainer, "_record", record_then_signal)
            train(tiny_config(), tmp_path)
        assert (tmp_path / "checkpoints" / str(step)).is_dir()
    with (tmp_path / "metrics.jsonl").open("a") as log:
        log.write('{"step": 3, "split": "train", "loss": 9}\n{"step": 4, "spl')
    train(tiny_config(), tmp_path)
    assert_same_run(tmp_path, finished)


@pytest.mark.slow
def test_a_run_on_four_devices_resumes_bit_for_bit_and_agrees_with_one(
    finished, tmp_path, split, monkeypatch
):
    monkeypatch.setattr(loop, "_VALIDATED_SECONDS", 0)
    assert train(tiny_config(), tmp_path / "calm")["devices"]["count"] == 4
    stopped = shutil.ignore_patterns("12", "result.json", "model.npz")
    train(tiny_config(), shutil.copytree(tmp_path / "calm", tmp_path / "rough", ignore=stopped))
    assert_same_run(tmp_path / "calm", tmp_path / "rough")
    assert tree_gap(*map(folder.read_variables, (tmp_path / "calm", finished))) < 1e-4


@pytest.mark.parametrize(
    ("task", "settings", "count"),
    [
        ("parity", {"width": 8, "depth": 1, "batch_size": 4}, 1),
        ("induction", {"depth": 1, "batch_size": 24}, 2),
        ("lra_image", {}, 4),
        ("lra_image", {"batch_size": 3, "width": 256}, 3),
    ],
)
def test_a_step_is_split_only_over_the_cpu_devices_that_it_keeps_busy(task, settings, count):
    config = make_config(task, "none", **settings)
    assert len(useful_devices(config, layout_of(config))) == count
    with compiling_for("gpu"):
        assert len(useful_devices(config, layout_of(config))) == 4


def test_a_damaged_checkpoint_falls_back_with_a_warning(finished, unfinished, capsys):
    for file in (unfinished / "checkpoints/12/arrays").rglob("d/*"):
        file.write_bytes(file.read_bytes()[:-9] + b"corrupted")
    train(tiny_config(), unfinished)
    assert "Falling back to checkpoint 6" in capsys.readouterr().err
    assert_same_run(unfinished, finished)


def test_with_no_whole_checkpoint_nothing_is_overwritten(unfinished):
    for note in unfinished.glob("checkpoints/*/note/metadata"):
        note.write_text("")
    with pytest.raises(RunError, match="No checkpoint"):
        train(tiny_config(), unfinished)
    assert len(list(unfinished.glob("checkpoints/*"))) == 2


def test_a_full_disk_is_named_and_the_last_checkpoint_survives(finished, unfinished, monkeypatch):
    shutil.rmtree(unfinished / "checkpoints/12")
    before = snapshot(unfinished / "checkpoints/6")

    def no_space(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(RunError, match="No space left"):
        patch.setattr(checkpoints.import_orbax().JsonCheckpointHandler, "async_save", no_space)
        train(tiny_config(), unfinished)
    assert snapshot(unfinished / "checkpoints/6") == before
    assert not (unfinished / "checkpoints/12").exists()
    # One of Orbax's threads may outlive the failure and leave this behind.
    (unfinished / "checkpoints/12.orbax-checkpoint-tmp/arrays").mkdir(parents=True, exist_ok=True)
    train(tiny_config(), unfinished)
    assert_same_run(unfinished, finished)
    assert {path.name for path in (unfinished / "checkpoints").iterdir()} == {"6", "12"}


def test_a_non_finite_loss_stops_and_keeps_the_last_checkpoint(unfinished, monkeypatch):
    shutil.rmtree(unfinished / "checkpoints/12")
    before = snapshot(unfinished / "checkpoints")
    poison(monkeypatch, lambda seed, step: step == 8)
    with pytest.raises(RunError, match="loss is nan at step 9; the checkpoint of step 6 is kept"):
        train(tiny_config(), unfinished)
    assert snapshot(unfinished / "checkpoints") == before
    assert read_metrics(unfinished)[-1]["step"] == 8


def test_a_second_trainer_is_refused(unfinished):
    with folder.locked(unfinished), pytest.raises(UsageError, match="Another process"):
        train(tiny_config(), unfinished)


def test_a_bad_option_leaves_no_folder(tmp_path):
    with pytest.raises(UsageError, match="must divide"):
        train(tiny_config("transformer", options={"num_heads": 3}), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_tensorboard_events_hold_the_metrics(unfinished):
    shutil.rmtree(unfinished / "checkpoints/12")
    train(tiny_config(tensorboard=True), unfinished)
    events = b"".join(path.read_bytes() for path in (unfinished / "tensorboard").iterdir())
    assert (events.count(b"train/loss"), events.count(b"val/accuracy")) == (6, 1)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 5])
def test_the_steps_of_a_call_change_no_bit(finished, tmp_path, monkeypatch, count):
    sizes, record = [], loop.Trainer._record
    monkeypatch.setattr(loop, "_WINDOW_SECONDS", 300)
    monkeypatch.setattr(
        loop.Trainer, "_record", lambda self, rows: sizes.append(len(rows)) or record(self, rows)
    )
    result = train(tiny_config(steps_per_call=count), tmp_path)
    assert max(sizes) == count
    assert_same_run(tmp_path, finished)
    assert result["test_loss"] == json.loads((finished / "result.json").read_text())["test_loss"]


def test_examples_that_do_not_fit_the_device_give_the_same_run(finished, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_MOST_DATA", 0)
    monkeypatch.setattr(feeding.Feeder, "_store", None)
    train(tiny_config(), tmp_path)
    assert_same_run(tmp_path, finished)


def test_steps_go_on_during_a_save_which_holds_its_own_step(finished, tmp_path, monkeypatch):
    trained, write, validate = (
        threading.Event(),
        checkpoints.Checkpoints._write,
        loop.Trainer._validate,
    )

    def slow_write(self, *arguments):
        assert trained.wait(60)
        write(self, *arguments)

    def validate_and_tell(self, *arguments):
        validate(self, *arguments)
        if self.history.step == 12:
            trained.set()

    monkeypatch.setattr(loop, "_VALIDATED_SECONDS", 0)
    monkeypatch.setattr(checkpoints.Checkpoints, "_write", slow_write)
    monkeypatch.setattr(loop.Trainer, "_validate", validate_and_tell)
    train(tiny_config(), tmp_path)
    shutil.rmtree(tmp_path / "checkpoints/12")
    (tmp_path / "result.json").unlink()
    assert (tmp_path / "checkpoints/6").is_dir() and train(tiny_config(), tmp_path)
    assert_same_run(tmp_path, finished)


def test_a_quick_run_saves_only_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_VALIDATED_SECONDS", 3600)
    train(tiny_config(), tmp_path)
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["12"]


def test_a_run_out_of_time_saves_and_goes_on_elsewhere(finished, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(OutOfTimeError, match="step 1 of 12"):
        record = loop.Trainer._record

        def record_late(self, rows):
            patch.setattr(interrupts, "time", SimpleNamespace(time=lambda: time.time() + 3600))
            return record(self, rows)

        patch.setattr(loop.Trainer, "_record", record_late)
        train(tiny_config(), tmp_path / "here", minutes=60)
    assert (tmp_path / "here/checkpoints/1").is_dir()
    train(tiny_config(), (tmp_path / "here").rename(tmp_path / "there"), minutes=60)
    assert_same_run(tmp_path / "there", finished)


def test_a_compilation_that_outlasts_the_minutes_is_left_behind(tmp_path, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(loop.Trainer, "prepare", lambda *_, **__: release.wait(60))
    with pytest.raises(OutOfTimeError, match="before the first step"):
        train(tiny_config(), tmp_path / "run", minutes=0.001)
    assert interrupts.is_still_preparing() and not (tmp_path / "run").exists()
    release.set()


@pytest.mark.slow
def test_bfloat16_learns_induction(tmp_path):
    config = tiny_config(
        dtype="bfloat16",
        width=32,
        steps=300,
        batch_size=32,
        train_size=4000,
        test_size=200,
        validations=1,
    )
    assert train(config, tmp_path)["test_accuracy"] > 0.9


@pytest.mark.slow
def test_the_stored_run_of_format_1_opens_reports_and_resumes_on_other_devices(tmp_path, split):
    """The fixture was written on one device. Never regenerate it: add one for each new format."""
    run = shutil.copytree(ROOT / "tests/fixtures/format_1", tmp_path / "moved")
    stored, params = json.loads((run / "result.json").read_text()), folder.read_variables(run)
    score = evaluate(load_run(run))
    assert (
        score.accuracy == stored["test_accuracy"] and abs(score.loss - stored["test_loss"]) < 1e-5
    )
    assert f"{stored['test_accuracy']:.3f}" in write_report(run)

    (run / "result.json").unlink()
    shutil.rmtree(run / "checkpoints/12")
    assert (
        abs(
            train(make_config(str(run / "tiny.toml"), preset="tiny"), run)["test_loss"]
            - stored["test_loss"]
        )
        < 1e-4
    )
    assert tree_gap(folder.read_variables(run), params) < 1e-4


def test_a_later_format_is_refused(unfinished):
    (unfinished / "run.json").write_text('{"format": 99}')
    with pytest.raises(UsageError, match="Upgrade yb-jax"):
        load_run(unfinished)


@pytest.mark.slow
def test_the_trainer_takes_the_kernel_says_so_and_scores_as_without_it(tmp_path, monkeypatch):
    config = tiny_config("gated_deltanet", validations=1)
    fast = train(config, tmp_path / "native")
    assert load_run(tmp_path / "native").model.mixer.options == ()
    monkeypatch.setenv("YB_JAX_NATIVE", "0")
    plain = train(config, tmp_path / "jax")
    assert (fast["native_kernel"], plain["native_kernel"]) == (True, False)
    assert fast["test_loss"] == pytest.approx(plain["test_loss"], abs=1e-3)
