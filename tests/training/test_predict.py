"""`predict` and `eval` on files that differ from the training file."""

import csv
import json
import shutil

import numpy as np
import pytest

from tests.data.test_own_data import table
from tests.helpers import as_flags
from yb_jax.cli import main
from yb_jax.comparison import write_report
from yb_jax.training import evaluate, load_run

pytestmark = pytest.mark.slow

STEPS = [f"t{n}" for n in range(5)]
LABELS = ["rare" if n % 5 == 0 else "common" for n in range(100)]
X = (np.random.RandomState(0).normal(size=(100, 5)) + np.arange(5)).round(3).tolist()
NEW = X[:9]


def trained(folder, content):
    (folder / "train.csv").write_text(content)
    settings = {"width": 8, "depth": 1, "steps": 3, "validations": 1, "position_scale": 1}
    flags = as_flags({**settings, "data": folder / "train.csv", "workdir": folder / "run"})
    assert main(["train", "--mixer=none", *flags]) == 0
    return folder / "run"


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    rows = [[label, *x] for label, x in zip(LABELS, X, strict=True)]
    return trained(tmp_path_factory.mktemp("series"), table(rows, ["label", *STEPS]))


def predicted(run, content, capsys, name="new.csv"):
    (run.parent / name).write_text(content)
    capsys.readouterr()
    assert main(["predict", f"--workdir={run}", f"--data={run.parent / name}"]) == 0
    return list(csv.DictReader(capsys.readouterr().out.splitlines()))


FORMS = {
    "header": table(NEW, STEPS),
    "no header": table(NEW[1:], NEW[0]),
    "no header, labelled": table([["rare", *x] for x in NEW[1:]], ["rare", *NEW[0]]),
    "id": table([[500 - n, *x] for n, x in enumerate(NEW)], ["sample_id", *STEPS]),
    "reordered": table([x[::-1] for x in NEW], STEPS[::-1]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("stored", ["with names", "without names"])
def test_every_form_gives_the_same_predictions(series, form, stored, tmp_path, capsys):
    run = shutil.copytree(series, tmp_path / "run")
    if stored == "without names":
        info = json.loads((run / "run.json").read_text())
        del info["preprocessing"]["layout"]["columns"]
        (run / "run.json").write_text(json.dumps(info))
    rows, given = predicted(run, FORMS[form], capsys), np.array(NEW)
    by_position = (form, stored) == ("reordered", "without names")
    expected = load_run(series).probabilities(given[:, ::-1] if by_position else given)[:, 1]
    np.testing.assert_allclose([float(row["p_rare"]) for row in rows], expected, atol=2e-6)
    assert form != "id" or [row["sample_id"] for row in rows] == [str(500 - n) for n in range(9)]


def test_a_missing_column_is_named(series, tmp_path, capsys):
    (tmp_path / "new.csv").write_text(table([x[1:] for x in NEW], STEPS[1:]))
    assert main(["predict", f"--workdir={series}", f"--data={tmp_path}/new.csv"]) == 2
    assert "lacks the column(s) 't0'" in capsys.readouterr().err


def test_eval_matches_names_too(series, tmp_path):
    rows = [[*x[::-1], label] for label, x in zip(LABELS, X, strict=True)]
    (tmp_path / "a.csv").write_text(table(rows, [*STEPS[::-1], "label"]))
    run = load_run(series)
    assert evaluate(run, str(tmp_path / "a.csv")) == evaluate(run, run.config.data)


def test_every_row_gets_a_row_with_its_id(series, tmp_path, capsys):
    gap = predicted(series, table([NEW[0], [""] * 5, NEW[1]], STEPS), capsys)
    assert [bool(row["label"]) for row in gap] == [True, False, True]
    run = trained(tmp_path, table([(f"note {n}", y) for n, y in enumerate(LABELS)]))
    rows = predicted(run, "ticket,text\nK-17,one\n,\nK-99,\nK-23,two\n", capsys)
    assert [row["ticket"] for row in rows] == ["K-17", "", "K-99", "K-23"]
    assert len(predicted(run, 'text\none\n""\ntwo\n', capsys)) == 3
    lines = predicted(run, "one\nwell, two\n", capsys, "new.txt")
    expected = load_run(run).probabilities(["one", "well, two"])[:, 1]
    np.testing.assert_allclose([float(row["p_rare"]) for row in lines], expected, atol=2e-6)


def test_unbalanced_data_shows_the_baseline_each_recall_and_the_confusion(series):
    result = json.loads((series / "result.json").read_text())
    classes, confusion = result["test_classes"], np.array(result["test_classes"]["confusion"])
    assert (classes["members"], result["test_constant_guess"]) == ([8, 2], 0.8)
    assert confusion.sum(1).tolist() == [8, 2] and confusion.diagonal().tolist() == classes["found"]
    assert confusion.trace() / 10 == result["test_accuracy"] and (series / "confusion.png").exists()
    assert f"| rare   | 2             | {classes['found'][1] / 2:.3f}" in write_report(series)
