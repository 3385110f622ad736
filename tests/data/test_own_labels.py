"""Where the evidence for a label is weak or conflicts, the reader stops."""

import numpy as np
import pytest

from yb_jax.data import DataConfig, load_dataset
from yb_jax.errors import UsageError

RANDOM = np.random.RandomState(0)
TRIP, STEP, AXES = np.arange(180) // 6, np.arange(180) % 6, RANDOM.randint(-2, 3, size=(3, 180))
REAL = RANDOM.normal(size=(5, 180)).round(3)


def layout(tmp_path, header, columns, mark=",", **flags):
    rows = [header.split(",")] * bool(header) + [
        map(str, row) for row in zip(*columns, strict=True)
    ]
    (path := tmp_path / ("a.csv" if mark == "," else "a.txt")).write_text(
        "\n".join(map(mark.join, rows))
    )
    return load_dataset(DataConfig(data=str(path), **flags)).preprocessing.layout


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("trip,x,y,z,mode_id", [TRIP, *AXES, TRIP % 3]),
        ("trip,x,y,mode_id", [TRIP, *AXES[:2], TRIP % 3]),
        ("x,y,z", AXES),
        ("ax,ay,az,gx,is_anomaly", [*(100 + 10 * AXES), AXES[0] * AXES[1], 0 * TRIP]),
        ("gear,a,b,c,d,failed", [STEP, *REAL[:4], 0 * TRIP]),
    ],
)
def test_an_axis_or_a_sensor_is_never_taken_for_the_label(tmp_path, header, columns):
    with pytest.raises(UsageError, match="--label_column"):
        layout(tmp_path, header, columns)


@pytest.mark.parametrize(
    ("header", "columns", "label", "shape"),
    [
        ("id,step,x,y", [TRIP, STEP, REAL[0], TRIP % 3], "'y'", (6, 1)),
        ("id,step,x,y,z,label", [TRIP, STEP, *AXES, TRIP % 3], "'label'", (6, 3)),
        ("", [STEP % 2, *REAL, np.where(TRIP % 3, "ok", "faulty")], "7", (6, 1)),
    ],
)
def test_strong_evidence_still_decides(tmp_path, header, columns, label, shape):
    found = layout(tmp_path, header, columns)
    assert (found.facts["label"], found.length, found.channels) == (f"column {label}", *shape)


def test_a_label_then_a_sentence_is_read_and_a_book_is_sent_to_text_lm(tmp_path):
    sentences = [
        f"The {n}th heron, {'very ' * (n % 3)}tired" if n % 2 else f"A {n}th otter swims off"
        for n in range(180)
    ]
    assert layout(tmp_path, "", [TRIP % 3, sentences], " ").label_names == ("0", "1", "2")
    words = [np.where(TRIP % 2, "pos", "neg"), sentences]
    assert layout(tmp_path, "", words, " ", label_column="1").label_names == ("neg", "pos")
    with pytest.raises(UsageError, match=r"--task=text_lm.*--label_column=1"):
        layout(tmp_path, "", [sentences], " ")
