"""A recording keeps its order, and neither its clocks nor its target are inputs."""

import datetime

import numpy as np
import pytest

from tests.data.test_signals import load, table
from tests.helpers import normal, write_files
from yb_jax.data.config import ReadOptions
from yb_jax.data.own import read_records
from yb_jax.errors import UsageError

N = 120
A, B = normal(2, N).round(4)
STATE = ["pq"[n // 10 % 2] for n in range(N)]
START = datetime.datetime(2024, 1, 31, 23, 0)
MINUTES = [START + datetime.timedelta(minutes=n) for n in range(N)]


def recordings(folder, header, columns, **flags):
    """The channel `a` of each recording that is found, and the inputs' names."""
    write_files(folder, {"a.csv": table(header, zip(*columns, strict=True))})
    records = read_records(str(folder / "a.csv"), ReadOptions(window=8, **flags))
    return [record.content[:, 0].tolist() for record in records], records.columns["inputs"]


CLOCKS = {
    "seconds": np.arange(N) / 50,
    "milliseconds since 1970": 1_700_000_000_000 + 20 * np.arange(N),
    "coarse": np.arange(N) // 4,
    "iso": [t.isoformat() for t in MINUTES],
    "offsets": [f"{t.isoformat()}+01:00" for t in MINUTES],
    "day first": [f"{t:%d/%m/%Y %H:%M}" for t in MINUTES],
    "month first": [f"{t.month}/{t.day}/{t.year} {t:%I:%M:%S %p}" for t in MINUTES],
    "german": [f"{t:%d.%m.%Y %H:%M:%S}" for t in MINUTES],
    "named month": [f"{t:%d-%b-%Y %H:%M:%S}" for t in MINUTES],
    "elapsed": [f"0:{n // 60:02}:{n % 60:02}.500" for n in range(N)],
}


@pytest.mark.parametrize("name", ["time", "w"])
@pytest.mark.parametrize("form", CLOCKS)
def test_a_clock_is_no_input_however_it_is_spelled_or_named(tmp_path, form, name):
    found = recordings(tmp_path, f"{name},a,b,label", [CLOCKS[form], A, B, STATE])
    assert found == ([A.tolist()], ["a", "b"])


@pytest.mark.parametrize(
    "column", [np.arange(N) + 700, np.arange(N) * 0.02, [int(s == "q") for s in STATE]]
)
def test_a_counter_a_second_clock_or_a_copy_of_the_label_is_no_input(tmp_path, column):
    found = recordings(tmp_path, "time,a,b,w,state", [CLOCKS["iso"], A, B, column, STATE])
    assert found[1] == ["a", "b"]


def test_a_target_in_other_units_is_no_input(tmp_path):
    columns = [range(N), A, 32 + 1.8 * B.astype(float), B]
    assert recordings(tmp_path, "time,a,w,target", columns)[1] == ["a"]


@pytest.mark.parametrize(
    "clock", [np.arange(N) % 60, np.arange(N) + 5000 * (np.arange(N) // 60)], ids=["reset", "pause"]
)
def test_a_restart_or_a_pause_begins_a_recording(tmp_path, clock):
    found, _ = recordings(tmp_path, "time,a,b,state", [clock, A, B, STATE])
    assert found == A.reshape(2, 60).tolist()


def test_subjects_are_kept_apart_in_turns_or_one_after_another(tmp_path):
    header, steps = "subject,time,a,b,state", np.arange(N)
    in_turns, _ = recordings(tmp_path, header, [steps % 3, steps // 3, A, B, STATE])
    assert in_turns == A.reshape(40, 3).T.tolist()
    in_blocks, _ = recordings(tmp_path, header, [steps // 40, steps, A, B, STATE])
    assert in_blocks == A.reshape(3, 40).tolist()


def test_only_a_named_clock_sorts(tmp_path):
    order = np.random.default_rng(0).permutation(N)
    columns = [order, A[order], B[order], np.array(STATE)[order]]
    with pytest.raises(UsageError, match=r"line \d+: 'time' goes back.*--step_column=time"):
        recordings(tmp_path, "time,a,b,state", columns)
    assert recordings(tmp_path, "time,a,b,state", columns, step_column="time")[0] == [A.tolist()]


def test_a_file_that_runs_backwards_is_reversed(tmp_path):
    columns = [column[::-1] for column in (CLOCKS["iso"], A, B, STATE)]
    assert recordings(tmp_path, "time,a,b,state", columns)[0] == [A.tolist()]


@pytest.mark.parametrize(("column", "cell"), [(0, "soon"), (1, "")])
def test_an_error_names_the_line_of_its_cause(tmp_path, column, cell):
    columns = [list(column) for column in (CLOCKS["iso"], A, B, STATE)]
    columns[column][100] = cell
    with pytest.raises(UsageError, match="line 102"):
        recordings(tmp_path, "time,a,b,state", columns)


@pytest.mark.parametrize(
    "labels", [["p"] * 550 + ["q"] * 50, (["p"] * 20 + ["q"] * 20) * 10 + [""] * 200]
)
def test_every_class_is_trained_on_and_something_is_scored(tmp_path, labels):
    content = table("time,a,b,label", zip(range(600), *normal(2, 600), labels, strict=True))
    dataset = load(tmp_path, {"a.csv": content}, window=4)
    train, val, test = (
        set(part.take(np.arange(len(part)))[2].ravel()) & {0, 1}
        for part in (dataset.train, dataset.val, dataset.test)
    )
    assert train == {0, 1} and val and test
