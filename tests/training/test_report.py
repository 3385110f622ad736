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


@pytest.mark.parametrize(
    ("cell", "written"),
    [("=A1", "'=A1"), ("@x", "'@x"), (" -1+2", "' -1+2"), ("-1", "-1"), ("NA", "NA")],
)
def test_csv_cells(cell, written):
    assert csv_text([[cell]]) == written + "\n"


def test_markdown_keeps_names_readable():
    assert markdown_text("s4d_lin _a_ [b](c)") == r"s4d_lin \_a\_ \[b\](c)"
