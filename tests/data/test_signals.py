"""Quantities, labels at each step, recordings and sound."""

import io

import numpy as np
import pytest
import scipy.io.wavfile

from tests.helpers import normal, write_files
from yb_jax.data import DataConfig, load_dataset, summary
from yb_jax.errors import UsageError

X = normal(60, 6)
STEPS = "t0,t1,t2,t3,t4,t5"


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows), ""]).encode()


def load(folder, files, **flags):
    write_files(folder, files)
    path = folder / next(iter(files)) if len(files) == 1 else folder
    return load_dataset(DataConfig(data=str(path), **flags))


def recording(count, first=0):
    """The channel `a` counts the steps, with a sign that no clock has. The label follows."""
    steps = range(first, first + count)
    rows = ([n / 50, (n + 0.5) * (-1) ** n, np.sin(n), "pq"[n // 25 % 2]] for n in steps)
    return table("time,a,b,state", rows)


def steps_of(examples):
    inputs, mask, labels = examples.take(np.arange(len(examples)))
    how = examples.preprocessing
    steps = np.abs(inputs[..., 0] * how.deviation[0] + how.mean[0]).astype(int)
    assert (labels[labels >= 0] == steps[labels >= 0] // 25 % 2).all()
    assert mask is None or mask[labels >= 0].all()  # A window's first steps may be context alone.
    return steps[labels >= 0]


def wav(samples, rate=8000):
    scipy.io.wavfile.write(file := io.BytesIO(), rate, samples)
    return file.getvalue()


def tone(hertz, rate=8000):
    return 0.5 * np.sin(2 * np.pi * hertz * np.arange(rate // 5) / rate)


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


TARGETS = 1000 + 3 * X[:, :2].astype(float)
TS = "@problemName a\n@targetLabel true\n@data\n"
WITH_TARGETS = {
    "decimals": ("a.csv", table(f"{STEPS},target", np.c_[X, TARGETS[:, 0]]), {}),
    "two columns": (
        "a.csv",
        table(f"{STEPS},u,v", np.c_[X, TARGETS]),
        {"target": "number", "label_column": "u,v"},
    ),
    "npz": ("a.npz", npz(x=X, y=TARGETS), {}),
    "declared": (
        "a.ts",
        (
            TS
            + "".join(
                f"{','.join(map(str, x))}:{y}\n" for x, y in zip(X, TARGETS[:, 0], strict=True)
            )
        ).encode(),
        {},
    ),
}


@pytest.mark.parametrize("case", WITH_TARGETS)
def test_targets_are_standardised_on_the_training_split(tmp_path, case):
    name, content, flags = WITH_TARGETS[case]
    dataset = load(tmp_path, {name: content}, **flags)
    how, (inputs, _, labels) = dataset.preprocessing, dataset.test.take(np.arange(6))
    first = (inputs * how.deviation + how.mean)[:, : labels.shape[1], 0]
    assert how.in_units(labels) == pytest.approx(1000 + 3 * first, abs=1e-3)
    assert dataset.train.labels.mean(0) == pytest.approx(0, abs=1e-5)
    assert dataset.train.labels.std(0) == pytest.approx(1, abs=1e-5)
    assert abs(labels.mean()) > 1e-3


def test_whole_numbers_stay_classes_with_a_note(tmp_path, capsys):
    files = {"a.csv": table(f"{STEPS},target", ([*x, 60 + n % 20] for n, x in enumerate(X)))}
    assert len(load(tmp_path, files).preprocessing.label_names) == 20
    assert "--target=number" in capsys.readouterr().err
    assert load(tmp_path, files, target="number").preprocessing.layout.is_numeric


@pytest.mark.parametrize("form", ["npz", "table"])
def test_a_label_at_each_step(tmp_path, form):
    rows = ([n, t, X[n, t], int(X[n, t] > 0)] for t in reversed(range(6)) for n in range(60))
    files = (
        {"a.npz": npz(x=X, y=X > 0)} if form == "npz" else {"a.csv": table("id,step,v,label", rows)}
    )
    dataset = load(tmp_path, files, series_column="id" * (form == "table"), standardize=False)
    inputs, _, labels = dataset.train.take(np.arange(48))
    assert (labels == (inputs[..., 0] > 0)).all()
    assert np.abs(inputs[0, :, 0] - X).max(1).min() < 1e-6


def test_one_recording_splits_in_time_with_gaps_and_is_stored_once(tmp_path):
    sizes = []
    for stride in (16, 1):
        dataset = load(tmp_path, {"a.csv": recording(1003)}, window=16, stride=stride)
        train, val, test = map(steps_of, (dataset.train, dataset.val, dataset.test))
        assert sorted(test) == [*range(903, 1003)] and sorted(val) == [*range(787, 887)]
        assert set(train) == set(range(771)) and len(dataset.train) == (49, 756)[stride == 1]
        assert dataset.preprocessing.layout.channels == 2
        assert "32 steps in gaps" in summary.describe(dataset)
        sizes.append(len(dataset.train.rows._view))
    assert sizes[0] == sizes[1]


def test_files_are_held_out_whole_or_as_their_names_say(tmp_path):
    files = {f"day{n}.csv": recording(100, 100 * n) for n in range(5)}
    dataset = load(tmp_path / "days", files, window=16)
    days = [set(steps_of(part) // 100) for part in (dataset.train, dataset.val, dataset.test)]
    assert sorted(day for part in days for day in part) == [0, 1, 2, 3, 4]
    named = {"datatraining.csv": recording(300), "datatest2.csv": recording(70, 500)}
    assert sorted(steps_of(load(tmp_path / "named", named, window=16).test)) == [*range(500, 570)]


def test_a_table_written_by_r_has_no_name_for_its_row_names(tmp_path):
    header, *lines = recording(300).splitlines()
    content = b"\n".join([header, *(b'"%d",%s' % (140 + n, line) for n, line in enumerate(lines))])
    assert len(steps_of(load(tmp_path, {"a.txt": content}, window=8).test)) == 30


def test_sounds_are_alike_at_any_rate_depth_and_number_of_channels(tmp_path):
    def forms(hertz):
        pcm = (tone(hertz) * 2**15).astype(np.int16)
        bytes_ = (tone(hertz) * 128 + 128).astype(np.uint8)
        return [wav(pcm), wav(np.c_[pcm, pcm]), wav(bytes_), wav(tone(hertz, 22050), 22050)]

    files = {f"{hz}/{n}.wav": form for hz in (300, 2000) for n, form in enumerate(forms(hz))}
    train = load(tmp_path, files, standardize=False, keep_repeats=True).train
    middles = train.rows[:, 10]
    mels = np.log1p(np.array([300, 2000]) / 700) / np.log1p(4000 / 700) * 41 - 1
    assert np.abs(middles.argmax(1) - mels[train.all_labels]).max() < 1
    assert np.ptp(middles.max(1)[train.all_labels == 0]) < 0.05
    raw = load(tmp_path, files, features="raw", standardize=False, keep_repeats=True).train
    assert np.abs(raw.rows[raw.all_labels == 0, 50:-50, 0] - tone(300)[50:-50]).max() < 0.01


SOUND = wav((tone(300) * 2**15).astype(np.int16))


@pytest.mark.parametrize(
    ("files", "flags", "message"),
    [
        ({"a/1.wav": SOUND, "b/2.wav": SOUND[:-100]}, {}, r"2\.wav is cut short"),
        ({"a/1.wav": SOUND, "b/2.wav": b"no sound"}, {}, r"2\.wav is not readable"),
        ({"a.wav": SOUND}, {}, "CLASS/"),
        ({"a.csv": recording(100)}, {"window": 200}, r"a\.csv.*Lower --window"),
        ({"a.csv": recording(100)}, {}, "'time' is a clock.*--window="),
        ({"a.csv": recording(100)}, {"window": 8, "features": "raw"}, "--features does not"),
        ({"a.npz": npz(x=X, y=X[:, 0] > 0)}, {"window": 2}, "Drop --window"),
        ({"a.npz": npz(x=X, y=np.r_[np.nan, X[1:, 0]])}, {}, "a.npz, row 1: the label is missing"),
        (
            {"a.csv": table(f"{STEPS},y", [[*X[0], "NA"], *np.c_[X, X[:, 0]]])},
            {},
            r"a\.csv, line 2: the target",
        ),
        (
            {"a.csv": table("unique_id,ds,y", ([n % 3, n // 3, x] for n, x in enumerate(X[:, 0])))},
            {},
            "Forecasting is not supported",
        ),
        ({"a.ts": b"@classLabel true\n@data\n1,2,3:1,2:a\n"}, {}, "unequal lengths.*--fill_gaps"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, files, flags, message):
    with pytest.raises(UsageError, match=message):
        load(tmp_path, files, **flags)


RENTS = 1000 + 137 * np.arange(60) + np.arange(60) % 4 / 4


@pytest.mark.parametrize(
    ("delimiter", "spell"),
    [
        (",", lambda rent: f'"{rent:,.2f}"'),
        (";", lambda rent: f"{rent:,.2f}".translate(str.maketrans(",.", ".,"))),
        (";", lambda rent: f"{rent:,.2f}".translate(str.maketrans(",.", " ,"))),
    ],
)
def test_targets_are_parsed_as_inputs_are(tmp_path, delimiter, spell):
    lines = [f"{STEPS},target".split(",")]
    lines += ([*map(spell, 1000 * (2 + x)), spell(y)] for x, y in zip(X, RENTS, strict=True))
    content = "\n".join(map(delimiter.join, lines)).encode()
    train = load(tmp_path, {"a.csv": content}).train
    assert train.preprocessing.in_units(train.labels)[:, 0] == pytest.approx(RENTS[train.chosen])


@pytest.mark.parametrize(
    ("cells", "line"), [([*RENTS[:9], "<0.1", *RENTS[10:]], 11), ([f"{y}%" for y in RENTS], 2)]
)
def test_a_spoilt_quantity_does_not_become_classes(tmp_path, cells, line):
    rows = ([*x, y] for x, y in zip(X, cells, strict=True))
    with pytest.raises(UsageError, match=f"line {line}: the label .* is no plain number"):
        load(tmp_path, {"a.csv": table(f"{STEPS},target", rows)})
