"""A user's mixer: edited between commands, sent to workers, and ranked among stored rows."""

import dataclasses
import json
import pickle
import shutil

import flax.linen as nn
import pytest

from benchmarks import records
from tests.helpers import TINY, tiny_config
from yb_jax.cli import main
from yb_jax.comparison import sweep
from yb_jax.comparison.record import entries
from yb_jax.errors import UsageError
from yb_jax.training import load_run, train
from yb_jax.training.engine.hosts import Placement
from yb_jax.training.launch import train_at
from yb_jax.training.settings import own_code
from yb_jax.training.settings.mixers import MixerSpec

SOURCE = """import flax.linen as nn
class Mine(nn.Module):
    @nn.compact
    def __call__(self, x, mask=None):
        return nn.Conv(x.shape[-1], ({taps},))(x if mask is None else x * mask[..., None])
"""
SMALL = TINY | {"validations": 1, "steps": 4}


def written(folder, taps, more=""):
    (folder / "mine.py").write_text(SOURCE.format(taps=taps) + more)
    return f"{folder}/mine.py:Mine"


@pytest.mark.slow
def test_an_edit_trains_a_row_of_its_own_and_marks_the_old_one(tmp_path, capsys):
    def after(taps, more=""):
        return sweep(mixers=[written(tmp_path, taps, more)], workdir=tmp_path / "sweep", **SMALL)

    first, second = after(3), after(5)
    assert second.results[0]["params"] - first.results[0]["params"] == 2 * 64
    (old,) = (line for line in second.report.splitlines() if "(earlier code)" in line)
    assert f"{first.results[0]['params']:,}" in old

    run = tmp_path / "sweep/induction/Mine/seed0"
    with pytest.raises(UsageError, match=f"has changed.*--mixer={run}/mixer/Mine.py:Mine"):
        load_run(run)
    assert load_run(run, f"{run}/mixer/Mine.py:Mine").params["block_0"]
    with pytest.raises(UsageError, match="has been edited"):
        train(tiny_config(written(tmp_path, 5), **SMALL), run)
    capsys.readouterr()
    assert after(3, "# A comment.").results == first.results
    assert "0 still to do" in capsys.readouterr().err

    stored = json.loads((run / "run.json").read_text())
    stored["config"] |= {"mixer": written(run, 3, "raise SystemExit"), "mixer_code": ""}
    (run / "run.json").write_text(json.dumps(stored))
    with pytest.raises(UsageError, match="inside its own folder"):
        load_run(run)


def test_a_job_carries_its_source(tmp_path, monkeypatch):
    config = tiny_config(written(tmp_path, 3))
    sent = pickle.dumps(config)
    written(tmp_path, 5)
    monkeypatch.setattr(own_code, "_loaded", {})
    monkeypatch.setattr(own_code, "_received", {})
    with pytest.raises(UsageError, match="has changed"):
        dataclasses.replace(config).spec  # noqa: B018
    assert pickle.loads(sent).spec.codes[0].text == SOURCE.format(taps=3)


def test_a_module_is_run_again_after_an_edit(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for taps in (3, 5):
        (tmp_path / "edited_module.py").write_text(SOURCE.format(taps=3) + f"Mine.taps = {taps}")
        assert MixerSpec.parse("edited_module:Mine").parts[0].module.taps == taps


def test_a_class_in_memory_is_known_by_all_that_it_uses():
    def fingerprint(factor):
        def helper(x):
            return factor * x

        class Local(nn.Module):
            def __call__(self, x, mask=None):
                return helper(x)

        return MixerSpec.parse(Local).fingerprint

    assert fingerprint(2) == fingerprint(2) != fingerprint(3)


def test_an_edit_is_noticed_where_python_keeps_no_source():
    def fingerprint(factor):
        scope = {"nn": nn, "__name__": "__main__"}
        exec(f"class Typed(nn.Module):\n def __call__(self, x): return {factor} * x", scope)
        return MixerSpec.parse(scope["Typed"]).fingerprint

    assert fingerprint(2) == fingerprint(2) != fingerprint(3)


def test_neither_an_address_nor_the_order_of_a_set_counts_as_an_edit():
    def typed(members):
        scope = {"nn": nn, "__name__": "__main__"}
        call = f"def __call__(self, x, init=nn.initializers.normal()): return x in {members}"
        exec(f"class Typed(nn.Module):\n {call}", scope)
        return scope["Typed"]

    classes = [typed(members) for members in ("{0, 8, 16}", "{16, 8, 0}", "{0, 8, 24}")]
    first, same, other = (MixerSpec.parse(mixer).fingerprint for mixer in classes)
    assert first == same != other


def test_a_worker_refuses_data_that_is_not_as_planned(tmp_path):
    with pytest.raises(UsageError, match="changed since the sweep was planned"):
        train_at(Placement(), tiny_config(), tmp_path, planned="0" * 16)


def test_a_mistake_in_the_file_and_a_clash_of_names_get_one_line(tmp_path, capsys):
    for more, cause in (("def (", "line 6: SyntaxError"), ("nope", "line 6: NameError")):
        assert main(["verify", f"--mixers={written(tmp_path, 3, more)}"]) == 2
        assert cause in (said := capsys.readouterr().err) and said.count("\n") == 1
    (tmp_path / "other").mkdir()
    both = [written(tmp_path, 3), written(tmp_path / "other", 5)]
    with pytest.raises(UsageError, match=" and ".join(both)):
        sweep(mixers=both, workdir=tmp_path / "sweep")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "trials", "runs"),
    [
        ("mqar", 7, "12 runs or more"),
        ("parity", 10, "17 runs"),
        ("induction", 8, "13 runs or more"),
    ],
)
def test_the_record_sets_the_trials_and_trains_nothing_of_its_own(task, trials, runs, tmp_path):
    mixer = written(tmp_path, 1)
    plan = sweep(
        [task], [mixer], against="record", workdir=tmp_path / "s", dry_run=True, val_size=0
    )
    assert f"Mine: {trials} trials" in plan.report and f"Plan: {runs}," in plan.report
    assert ("grow=" in plan.report) == (task == "parity")  # Only there did the rivals try it.
    with pytest.raises(UsageError, match="width: 32 there, 16 now"):
        sweep([task], [mixer], against="record", workdir=tmp_path / "s", width=16)


@pytest.mark.slow
def test_a_labs_sweep_serves_as_the_record(tmp_path):
    lab, texts = tmp_path / "lab", "".join(f"{n} :),up\n{n} :(,down\n" for n in range(30))
    (data := tmp_path / "moods.csv").write_text("text,label\n" + texts)
    sizes = {"width": 8, "depth": 1, "steps": 3, "validations": 1}
    theirs = sweep(mixers=["none"], seeds=[0, 1], workdir=lab, data=data, **sizes)
    ours = {"mixers": [written(tmp_path, 3)], "against": lab, "data": data}
    outcome = sweep(workdir=tmp_path / "mine", **ours)
    assert [(r["config"]["seed"], r["steps"]) for r in outcome.results] == [(0, 3), (1, 3)]
    assert "none (control, recorded)" in outcome.report and "best" in outcome.report
    assert not list((tmp_path / "mine").glob("*/none"))
    (entry,) = entries.recorded_in(tmp_path / "mine")
    assert [run["test_loss"] for run in entry.runs] == [r["test_loss"] for r in theirs.results]
    assert entry.runs[0]["config"] == theirs.results[0]["config"]

    data.write_text("text,label\n" + texts.replace(":)", ":D"))
    with pytest.raises(UsageError, match="its fingerprint is"):
        sweep(workdir=tmp_path / "again", **ours)
    shutil.rmtree(lab)
    assert main(["report", f"--workdir={tmp_path}/mine"]) == 0


def test_the_record_is_as_its_writer_leaves_it_with_nothing_that_no_table_shows(tmp_path):
    for path in entries.SHIPPED.glob("*/*.jsonl"):
        rows = entries.read_lines(path)
        entries.write_lines(tmp_path / "again", rows)
        assert (tmp_path / "again").stat().st_size == path.stat().st_size, path
        assert rows and all(records.slimmed(run, row) == run for row in rows for run in row.runs)
