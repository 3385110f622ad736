import collections
import csv
import gzip
import io
import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data.releases import png
from tests.helpers import write_files
from yb_jax.data import DataConfig, load_dataset
from yb_jax.data.config import ReadOptions
from yb_jax.data.own import files, read_records
from yb_jax.errors import MissingDataError, UsageError

TEXTS = [
    ("café, “good”", "NA"),
    ('two\nlines; "quoted"', "None"),
    ("NA", "NA"),
    ("x" * 200_000, "null"),
]
SERIES = [([0.5, -1.25, 3.0], "1"), ([1500.0, 0.125], "-1"), ([2.0, 4.5, 6.0], "1")]


def table(rows, header=("text", "label"), **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows([header, *rows])
    return text.getvalue()


@pytest.fixture
def read(tmp_path):
    def reader(content, name="data.csv", labelled=True, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        records = read_records(str(tmp_path / name), ReadOptions(**options), labelled)
        return [
            (r.content if records.kind == "text" else r.content.tolist(), r.label) for r in records
        ]

    return reader


CLEAN = table(TEXTS)
TEXT_FILES = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons": table(TEXTS, delimiter=";"),
    "declared": "sep=|\n" + table(TEXTS, delimiter="|"),
    "tabs": table(TEXTS, delimiter="\t"),
    "header": table(TEXTS, (" Review ", " SENTIMENT")),
    "title": "Reviews, by label\nExported,2026\n\n" + CLEAN,
    "empty rows": "\n" + table([(), TEXTS[0], ("", ""), *TEXTS[1:], (" ",)]),
    "more columns": table(
        [(n, label, text, "") for n, (text, label) in enumerate(TEXTS)], ("", "label", "text", "")
    ),
    "json lines": "\ufeff"
    + "\r\n\r\n".join(json.dumps({"Text": t, "label ": label}) for t, label in TEXTS),
}
SERIES_FILES = {
    "ucr": "1\t0.5\t-1.25\t3\n-1\t1500\t0.125\tNaN\n1\t2\t4.5\t6\n",
    "old ucr": "  1.0000000e+00  5.0e-01 -1.25 3\n -1.0000000e+00  1.5e+03 0.125\n"
    "  1.0000000e+00 2 4.5 6\n",
    "decimal commas": "1;0,5;-1,25;3\r\n-1;1500;0,125;\r\n1;2;4,5;6\r\n",
    "quoted commas": 'label,a,b,c\n1,"0,5","-1,25",3\n-1,1500,"0,125",\n1,2,"4,5",6\n',
    "title": "Sensor export\n1,0.5,-1.25,3\n-1,1500,0.125\n1,2,4.5,6\n",
    "label last": "id,t0,t1,t2,Class\n7,0.5,\u22121.25,3,1\n8,1500,0.125,,-1\n9,2,4.5,6,1\n",
    "spaced thousands": "label,a,b,c\n1,0.5,-1.25,3\n-1,1 500,0.125,NA\n1,2,4.5,6\n",
    "thousands": 'label,a,b,c\n1,0.5,-1.25,3\n-1,"1,500",0.125,\n1,2,4.5,6\n',
    "thousands with points": "label;a;b;c\n1;0,5;-1,25;3\n-1;1.500,0;0,125;\n1;2;4,5;6\n",
    "units and totals": "label,a,b,c\n,m,m,s\n1,0.5,-1.25,3\n-1,1500,0.125\n1,2,4.5,6\nSum,1,2,3",
    "markdown": "```csv\nlabel,a,b,c\n1,0.5,-1.25,3\n-1,1500,0.125\n1,2,4.5,6\n```\n",
    "pandas": "0,1,2,label\n0.5,-1.25,3,1.0\n1500,0.125,,-1.0\n2,4.5,6,1.0\n",
    "one cell": table([(str(values), label) for values, label in SERIES], ("series", "label")),
    "json lines": "\n".join(
        json.dumps({"values": values, "y": int(label)}) for values, label in SERIES
    ),
}


@pytest.mark.parametrize("name", TEXT_FILES)
def test_texts_as_people_save_them(read, name):
    assert read(TEXT_FILES[name]) == TEXTS


@pytest.mark.parametrize("name", SERIES_FILES)
def test_series_as_people_save_them(read, name):
    assert read(SERIES_FILES[name]) == SERIES


@given(
    st.lists(st.text('ab ,;\t"\n|é1', min_size=1).map(lambda t: f"w{t}"), min_size=1, max_size=6),
    st.sampled_from(",;|"),
)
def test_any_texts_survive_a_round_trip(tmp_path_factory, texts, delimiter):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes(table([(text, "a") for text in texts], delimiter=delimiter).encode())
    assert [record.content for record in read_records(str(path), ReadOptions())] == texts


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("essay,grade\nhi,a\n", "--label_column", {"label_column": "Grade"}, [("hi", "a")]),
        ("text,label,class\nhi,a,b\n", "--label_column", {"label_column": "class"}, [("hi", "b")]),
        ("a,b,label\nhi,ho,c\n", "--text_column", {"text_column": "2"}, [("ho", "c")]),
        (
            "ham\thello you\nspam\tbuy now\n",
            "--header=no",
            {"header": "no"},
            [("hello you", "ham"), ("buy now", "spam")],
        ),
        ("a;1,234;5\n", "--decimal", {"decimal": "point"}, [([1234, 5], "a")]),
        ("a;1,234;5\n", "--decimal", {"decimal": "comma"}, [([np.float32(1.234), 5], "a")]),
        (
            'label\ttext\na\t"one\nb\ttwo"\n',
            "--quoting",
            {"quoting": "none"},
            [('"one', "a"), ('two"', "b")],
        ),
        (
            "text,label\nпривет всем вам,a\n".encode("cp1251"),  # noqa: RUF001
            "--encoding",
            {"encoding": "cp1251"},
            [("привет всем вам", "a")],
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(
    read, content, message, options, expected
):
    with pytest.raises(UsageError, match=message):
        read(content)
    assert read(content, **options) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('text,label\n"a\nb",x\nc, \n', "line 4: the label is missing"),
        ("text,label\na,x\nb,c,y\n", "line 3 has 3 field"),
        ('text,label\na,x\n"b,y\nc,z\n', "line 3: a quote"),
        ("text,label\na,x\nText,Label\n", "line 3 repeats the header"),
        ("text,label,split\na,x,later\n", "line 2: the split"),
        ("a,1,2,3,4\nb,1,2,oops,4\n", "line 2: value 3, 'oops'"),
        ("a,oops,2\nb,1,2\nb,1,2\n", "oops"),
        ("a,1,2,3\nb,1,,3\n", "line 2: value 2 is missing"),
        ("a,1,2,3\nb,1,1e99,3\n", "line 2: value 2"),
        ('{"text": "a", "label": 1}\n{"text": "b", "label": null}', "line 2: the label is missing"),
        ('{"text": "a", "label": 1}\n\n{"text": "b",', "line 3 is not valid JSON"),
        ('{"text": null, "label": 1}', "line 1: 'text' is null"),
        ("text,label\n,x\n,y\n", "Every text"),
        ("text,label\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_a_bad_row_is_named(read, content, message):
    with pytest.raises(UsageError, match=message):
        read(content)


def test_a_column_of_remarks_and_a_lone_label_are_reported(tmp_path, capsys):
    rows = [("ab"[n % 2], n, 1, 2, 3, "checked") for n in range(20)] + [("bb", 9, 9, 9, 9, "")]
    (tmp_path / "a.csv").write_text(table(rows, ("label", "p", "q", "r", "s", "status")))
    dataset = load_dataset(DataConfig(data=str(tmp_path / "a.csv")))
    said = capsys.readouterr().err
    assert dataset.preprocessing.layout.length == 4
    assert "not using the column(s) 'status'" in said and "'bb'" in said and "line 22" in said


def test_files_to_predict_need_no_labels(read):
    assert read("text\nhi\nho\n", labelled=False) == [("hi", None), ("ho", None)]
    assert read("t0,t1\n1,2\n", labelled=False) == [([1, 2], None)]
    assert read("1,2\n", labelled=False, label_column="none") == [([1, 2], None)]
    assert read('label\ttext\n\t"Hi" she said\n', labelled=False) == [('"Hi" she said', None)]


def test_only_the_labels_that_differ_in_case_are_named(tmp_path):
    rows = [(f"review number {n}", ("no", "No", "yes")[n % 3]) for n in range(30)]
    (tmp_path / "data.csv").write_text(table(rows))
    with pytest.raises(UsageError, match="The labels 'No', 'no' differ only"):
        load_dataset(DataConfig(data=str(tmp_path / "data.csv")))


def test_splits_are_seeded_stratified_and_disjoint(tmp_path, capsys):
    rows = [(f"text {n}", "rare" if n % 10 == 0 else "common") for n in range(200)]
    write_files(
        tmp_path, {"a.csv": table(rows).encode(), "b.csv": table(rows[::-1]).encode("utf-16")}
    )
    first, shuffled, reseeded = (
        load_dataset(DataConfig(data=str(tmp_path / name), data_seed=seed, length=7))
        for name, seed in (("a.csv", 0), ("b.csv", 0), ("a.csv", 1))
    )
    assert first.fingerprint == shuffled.fingerprint != reseeded.fingerprint
    assert (
        collections.Counter(first.val.labels.tolist())
        == collections.Counter(first.test.labels.tolist())
        == {0: 18, 1: 2}
    )
    assert sorted([*first.train.chosen, *first.val.chosen, *first.test.chosen]) == list(range(200))
    assert (
        first.truncated == 100 and "100 of 200 sequences are truncated" in capsys.readouterr().err
    )


def test_a_folder_gives_the_splits(tmp_path):
    write_files(
        tmp_path,
        {
            "Gun_TRAIN.tsv": SERIES_FILES["ucr"].encode() * 4,
            "Gun_TEST.tsv": SERIES_FILES["ucr"].encode(),
        },
    )
    dataset = load_dataset(DataConfig(data=str(tmp_path), keep_repeats=True))
    assert (len(dataset.train), len(dataset.val), len(dataset.test)) == (11, 1, 3)
    assert dataset.preprocessing.label_names == ("-1", "1")


def test_npz_with_channels_splits_and_lengths(tmp_path):
    x, y = (
        np.random.RandomState(0).normal(size=(20, 6, 3)) * [1, 10, 0] + 5,
        np.array(["up", "down"] * 10),
    )
    x[:, 4:] = np.inf
    np.savez(
        tmp_path / "a.npz",
        X_train=x[4:],
        y_train=y[4:],
        train_lengths=[4] * 16,
        x_test=x[:4],
        y_test=y[:4],
        lengths_test=[1, 2, 3, 4],
    )
    dataset = load_dataset(DataConfig(data=str(tmp_path / "a.npz")))
    inputs = dataset.train.take(np.arange(14))[0]
    np.testing.assert_allclose(
        [inputs.mean((0, 1)), inputs.std((0, 1))], [[0, 0, 0], [1, 1, 0]], atol=1e-5
    )
    assert sorted(dataset.test.take(np.arange(4))[1].sum(1)) == [1, 2, 3, 4]

    np.savez(tmp_path / "b.npz", x=np.array([[1], [2, 3]], object), y=[0, 1])
    with pytest.raises(UsageError, match="pickled"):
        load_dataset(DataConfig(data=str(tmp_path / "b.npz")))


def test_limits(tmp_path, read, monkeypatch):
    np.savez(tmp_path / "long.npz", x=np.zeros((4, 70_000), np.uint8), y=[0, 1, 0, 1])
    with pytest.raises(UsageError, match="limit is 65,536"):
        load_dataset(DataConfig(data=str(tmp_path / "long.npz")))
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 10_000)
    for content in (CLEAN, gzip.compress(CLEAN.encode())):
        with pytest.raises(UsageError, match="more than the limit"):
            read(content)


@pytest.mark.parametrize("feature", ["text", "image"])
def test_a_prepared_array_record_data_set(tmp_path, feature):
    import tensorflow_datasets as tfds
    from array_record.python.array_record_module import ArrayRecordWriter

    kinds = {"text": tfds.features.Text(), "image": tfds.features.Image(shape=(2, 2, 3))}
    features = tfds.features.FeaturesDict(
        {feature: kinds[feature], "label": tfds.features.ClassLabel(names=["no", "yes"])}
    )
    folder, splits = tmp_path / "mine/1.0.0", []
    folder.mkdir(parents=True)
    for split, count in (("train", 20), ("test", 4)):
        writer = ArrayRecordWriter(
            str(folder / f"mine-{split}.array_record-00000-of-00001"), "group_size:1"
        )
        for n in range(count):
            content = (
                f"n{n}" if feature == "text" else io.BytesIO(png(np.full((2, 2, 3), n, np.uint8)))
            )
            writer.write(features.serialize_example({feature: content, "label": n % 2}))
        writer.close()
        splits.append(tfds.core.SplitInfo(split, [count], num_bytes=0).to_proto())
    features.save_config(folder)
    info = {
        "name": "mine",
        "version": "1.0.0",
        "fileFormat": "array_record",
        "splits": [
            {"name": split.name, "shardLengths": list(split.shard_lengths)} for split in splits
        ],
    }
    (folder / "dataset_info.json").write_text(json.dumps(info))

    how = {"data_dir": str(tmp_path), "standardize": False, "keep_repeats": True}
    dataset = load_dataset(DataConfig(data="tfds:mine", **how))
    inputs, _, labels = dataset.test.take(np.arange(4))
    numbers = inputs[:, 1] - ord("0") if feature == "text" else inputs[:, 3, 2]
    assert sorted(numbers) == [0, 1, 2, 3] and (numbers % 2 == labels).all()
    assert dataset.preprocessing.label_names == ("no", "yes") and len(dataset.train) == 18


@pytest.mark.parametrize("found", ["nothing", "tfrecord"])
def test_the_advised_command_prepares_array_records_where_we_look(tmp_path, monkeypatch, found):
    import tensorflow_datasets as tfds

    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)
    folder, prepared = tmp_path / "mnist/3.0.1", []
    if found == "tfrecord":
        write_files(folder, {"dataset_info.json": b"{}"})
    kind = MissingDataError if found == "nothing" else UsageError
    with pytest.raises(kind, match="pip install tensorflow ") as error:
        load_dataset(DataConfig(data="tfds:mnist", data_dir=str(tmp_path)))
    shutil.rmtree(folder.parent, ignore_errors=True)
    monkeypatch.setattr(  # Writing the files takes TensorFlow.
        tfds.core.DatasetBuilder,
        "download_and_prepare",
        lambda builder: prepared.append((builder.data_dir, builder.info.file_format.value)),
    )
    exec(str(error.value).split('"')[1], {})
    assert prepared == [(str(folder), "array_record")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", ["£5.00", "5 €", "°µ±", "“so” — on…"])
def test_signs_and_symbols_are_no_other_encoding(read, encoding, text):
    rows = [(text, label) for label in "abab"]
    assert read(table(rows).encode(encoding)) == rows
