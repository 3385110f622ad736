import csv
import json

import pytest
from PIL import Image

from yb_jax.escaping import csv_text, markdown_text
from yb_jax.training import write_report


def store(finished, folder, accuracy, origin="generated", **config):
    result = json.loads((finished / "result.json").read_text())
    result["test_accuracy"], result["data"]["origin"] = accuracy, origin
    result["config"] |= config
    result["data"]["test"], result["test_standard_error"] = 10_000, 0.005
    result["test_constant_guess"] = 0.1
    folder.mkdir()
    (folder / "result.json").write_text(json.dumps(result))


def test_only_seeds_are_averaged(finished, tmp_path):
    store(finished, tmp_path / "a", 0.5, seed=0)
    store(finished, tmp_path / "a copy", 0.5, seed=0)
    store(finished, tmp_path / "b", 0.7, seed=1)
    store(finished, tmp_path / "c", 0.9, learning_rate=0.5)
    store(finished, tmp_path / "d", 0.1, origin="official LRA files")
    text = write_report(tmp_path)
    assert "0.600 ± 0.141" in text and "yb learning_rate=0.5" in text
    assert "Data: generated" in text and "Data: official LRA files" in text
    assert "not measured here" in text
    rows = list(csv.DictReader((tmp_path / "report.csv").read_text().splitlines()))
    assert [(row["seeds"], row["test_accuracy"]) for row in rows] == [
        ("2", "0.6"),
        ("1", "0.9"),
        ("1", "0.1"),
    ]
    with Image.open(tmp_path / "report.png") as image:
        assert image.size == (1080, 700)


def test_a_hostile_name_stays_text(finished, tmp_path):
    store(finished, tmp_path / "a", 0.5, task="=1|<b>$\\nope$\x1b")
    assert "## =1\\|&lt;b\\>\\$\\\\nope\\$ \n" in write_report(tmp_path)
    assert (tmp_path / "report.csv").read_text().splitlines()[1].startswith("'=1")
    latex = (tmp_path / "report.tex").read_text()
    assert r"\caption{=1\textbar{}\textless{}b\textgreater{}\$\textbackslash{}nope\$" in latex


def lines_of(finished, folder, **scores):
    """The report's lines by their first cell, for these mixers' scores by seed."""
    for mixer, values in scores.items():
        for seed, value in enumerate(values):
            store(finished, folder / f"{mixer}{seed}", value, mixer=mixer, seed=seed)
    return {
        line.strip("| ").split(" |")[0].strip(): line for line in write_report(folder).split("\n")
    }


def test_rows_get_intervals_verdicts_and_controls(finished, tmp_path):
    scores = {"yb": [0.8, 0.81, 0.82], "lru": [0.79, 0.8, 0.81], "fnet": [0.99]}
    lines = lines_of(finished, tmp_path, **scores, none=[0.3, 0.31, 0.3])
    assert "| best " in lines["yb"] and "0.783 to 0.837" in lines["yb"]
    assert "cannot be told" in lines["lru"] and "behind" in lines["none"]
    assert "not ranked" in lines["fnet"] and "0.100" in lines["best constant guess"]
    assert not any("ranks nothing" in line for line in lines)
    assert (
        r"yb & 0.810 $\pm$ 0.010 & 0.783 to 0.837 & best" in (tmp_path / "report.tex").read_text()
    )


@pytest.mark.parametrize(("mixer", "control"), [(0.31, 0.3), (0.105, 0.01)])
def test_a_task_ranks_nothing_unless_a_mixer_beats_both_controls(
    finished, tmp_path, mixer, control
):
    lines = lines_of(finished, tmp_path, yb=[mixer] * 3, none=[control] * 3)
    assert any("ranks nothing at this budget" in line for line in lines)


@pytest.mark.parametrize("change", [{"pool": "mean"}, {"dropout": 0.5}, {"dtype": "bfloat16"}])
def test_any_difference_between_rows_is_shown(finished, tmp_path, change):
    store(finished, tmp_path / "odd", 0.5, mixer="fnet", **change)
    lines, ((name, value),) = lines_of(finished, tmp_path, yb=[0.5]), change.items()
    assert f"{name}={value}" in lines["fnet"] and f"{name}=" in lines["yb"]


@pytest.mark.parametrize(
    ("cell", "written"),
    [("=A1", "'=A1"), ("@x", "'@x"), (" -1+2", "' -1+2"), ("-1", "-1"), ("NA", "NA")],
)
def test_csv_cells(cell, written):
    assert csv_text([[cell]]) == written + "\n"


def test_markdown_keeps_names_readable():
    assert markdown_text("s4d_lin _a_ [b](c)") == r"s4d_lin \_a\_ \[b\](c)"
