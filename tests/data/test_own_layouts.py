"""One set of series and one of texts, in the layouts and containers in which people have them."""

import bz2
import io
import json
import lzma
import re
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from tests.data import releases
from tests.data.test_own_data import table
from tests.helpers import write_files
from yb_jax.cli import main
from yb_jax.data import DataConfig, load_dataset
from yb_jax.data.config import ReadOptions
from yb_jax.data.own import files, read_records
from yb_jax.errors import UsageError

COUNT = 20
X = np.random.RandomState(0).randint(-400, 400, size=(COUNT, 6)) / 16 + 1 / 32
Y = [n % 2 for n in range(COUNT)]
TWO = X.reshape(COUNT, 2, 3).swapaxes(1, 2)  # (examples, steps, channels)
TEXTS = [f"the parcel {n} came {('late', 'in time')[y]}" for n, y in enumerate(Y)]
STEPS = [f"t{n}" for n in range(6)]


def rows(make, header=None, **dialect):
    """A table with `make(number, values, label)` for each example."""
    lines = [make(n, X[n].tolist(), Y[n]) for n in range(COUNT)]
    return table(lines, header, **dialect) if header else table(lines[1:], lines[0], **dialect)


def long(header, key=lambda n: [f"r{n}"], step=lambda s: s, order=1):
    lines = [[*key(n), step(s), *TWO[n, s], Y[n]] for s in range(3)[::order] for n in range(COUNT)]
    return table(lines, header)


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return saved(write)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    return saved(book.save)


def parquet(**columns):
    return saved(lambda buffer: pyarrow.parquet.write_table(pyarrow.table(columns), buffer))


def joined(values):
    return ",".join(map(str, values))


def store(folder, name, content):
    if isinstance(content, dict):
        return write_files(folder / name, {k: v.encode() for k, v in content.items()})
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def assert_reads(path, expected, **options):
    records = read_records(str(path), ReadOptions(**options))
    found = [
        (r.content if records.kind == "text" else r.content.tolist(), r.label) for r in records
    ]
    wanted = expected if isinstance(expected, list) else expected.tolist()
    assert sorted(found) == sorted(zip(wanted, map(str, Y), strict=True))
    return records


UCR = rows(lambda n, x, y: [y, *x]).splitlines(keepends=True)
TEXT_TABLE = rows(lambda n, x, y: [TEXTS[n], y], ["text", "label"])
ARFF = "% About\n@relation r\n{}@attribute target {{0,1}}\n@data\n"
LAYOUTS = {
    "numeric id.csv": (rows(lambda n, x, y: [900 - 7 * n, *x, y], ["SampleID", *STEPS, "y"]), X),
    "text id.csv": (rows(lambda n, x, y: [f"r{n}", *x, y], ["take", *STEPS, "label"]), X),
    "r.csv": (rows(lambda n, x, y: [n + 1, n + 1, *x, y], ["", "X", *STEPS, "label"]), X),
    "r table.csv": (rows(lambda n, x, y: [n + 1, *x, y], [*STEPS, "label"]), X),
    "subject.csv": (rows(lambda n, x, y: [*x, n // 5, y], [*"abcdef", "subject", "label"]), X),
    "copies.csv": (rows(lambda n, x, y: [*x, y, y, 1 - y], [*STEPS, "label", "is_1", "is_0"]), X),
    "unusual label.csv": (rows(lambda n, x, y: [*x, y], [*STEPS, "activity"]), X),
    "label last.csv": (rows(lambda n, x, y: [*x, f"{y}.0"]), X),
    "index first.csv": (rows(lambda n, x, y: [n, *x, y]), X),
    "numbered.csv": (rows(lambda n, x, y: [n, *x, y], ["", *range(7)]), X),
    "steps reversed.csv": (rows(lambda n, x, y: [y, *x[::-1]], ["label", *STEPS[::-1]]), X),
    "wavelengths.csv": (
        rows(lambda n, x, y: [y, *x], ["label", *(400 + 2.5 * n for n in range(6))]),
        X,
    ),
    "channels.csv": (
        rows(lambda n, x, y: [*x, y], [*(f"{c}_{s}" for c in "uv" for s in "012"), "y"]),
        TWO,
    ),
    "by step.csv": (
        rows(
            lambda n, x, y: [*TWO[n].ravel(), y],
            [*(f"t{s}_ch{c}" for s in "012" for c in "12"), "y"],
        ),
        TWO,
    ),
    "pixels.csv": (
        rows(lambda n, x, y: [y, *x], ["label", *(f"{r}x{c}" for r in "12" for c in "123")]),
        X,
    ),
    "cells.csv": (rows(lambda n, x, y: [str(x[:3]), str(x[3:]), y], ["u", "v", "label"]), TWO),
    "long.csv": (long(["id", "step", "x", "y", "label"], order=-1), TWO),
    "long by dates.csv": (
        long(
            ["take_id", "time", "u", "v", "label"], step=lambda s: f"2026-01-{9 + s:02}", order=-1
        ),
        TWO,
    ),
    "two keys.csv": (
        long(["subject", "trial", "t", "u", "v", "label"], lambda n: divmod(n, 4)),
        TWO,
    ),
    "a.ts": (
        "# About\n@problemName a\n@classLabel true 0 1\n@data\n"
        + "".join(f"{joined(x[:3])}:{joined(x[3:])}:{y}\n" for x, y in zip(X, Y, strict=True)),
        TWO,
    ),
    "a.arff": (
        ARFF.format("".join(f"@attribute {s} numeric\n" for s in STEPS))
        + rows(lambda n, x, y: [*x, y]),
        X,
    ),
    "nested.arff": (
        ARFF.format("@attribute all relational\n@attribute t0 numeric\n@end all\n")
        + "".join(f"'{joined(x[:3])}\\n{joined(x[3:])}',{y}\n" for x, y in zip(X, Y, strict=True)),
        TWO,
    ),
    "no suffix": (
        {"A_TRAIN": "".join(UCR[:12]), "A_TEST": "".join(UCR[12:]), "README.md": "Hi"},
        X,
    ),
    "several formats": (
        {
            "A_TRAIN.tsv": "".join(UCR[:12]),
            "A_TEST.tsv": "".join(UCR[12:]),
            "A_TRAIN.txt": "",
            "A_TEST.txt": "",
        },
        X,
    ),
    "one-hot.npz": (saved(lambda f: np.savez(f, features=X, targets=np.eye(2)[Y])), X),
    "unnamed.npz": (saved(lambda f: np.savez(f, Y, TWO)), TWO),
    "lists.parquet": (parquet(signal=X.tolist(), label=Y), X),
    "a.xlsx": (
        workbook(
            notes=[["From the lab"]],
            data=[
                ["Title"],
                [],
                [None, "label", *STEPS],
                *([None, y, *x] for x, y in zip(X, Y, strict=True)),
            ],
        ),
        X,
    ),
    "text first.tsv": (rows(lambda n, x, y: [TEXTS[n], y], delimiter="\t"), TEXTS),
    "unusual names.csv": (
        rows(lambda n, x, y: [f"K{n}", y, TEXTS[n]], ["ticket", "v1", "v2"]),
        TEXTS,
    ),
    "fasttext.txt": ("".join(f"__label__{y} {t}\n" for t, y in zip(TEXTS, Y, strict=True)), TEXTS),
    "classes": ({f"{Y[n]}/{n}.txt": TEXTS[n] for n in range(COUNT)} | {"README": "Hi"}, TEXTS),
    "split classes.zip": (
        zipped({f"top/{('train', 'test')[n > 15]}/{Y[n]}/{n}.txt": TEXTS[n] for n in range(COUNT)}),
        TEXTS,
    ),
    "columns.json": (
        json.dumps({"text": dict(enumerate(TEXTS)), "label": dict(enumerate(Y))}),
        TEXTS,
    ),
    "index.json": (json.dumps({n: {"text": TEXTS[n], "label": Y[n]} for n in range(COUNT)}), TEXTS),
    "split.json": (
        json.dumps({"columns": ["text", "label"], "data": list(zip(TEXTS, Y, strict=True))}),
        TEXTS,
    ),
    "lists.json": (json.dumps({"text": TEXTS, "label": Y}, indent=1), TEXTS),
    "texts.parquet": (parquet(text=TEXTS, label=Y), TEXTS),
    "one.zip": (zipped({"a.csv": TEXT_TABLE, "__MACOSX/._a.csv": "x"}), TEXTS),
    "a.csv.bz2": (bz2.compress(TEXT_TABLE.encode()), TEXTS),
    "a.csv.xz": (lzma.compress(TEXT_TABLE.encode()), TEXTS),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_the_right_values(tmp_path, name):
    content, expected = LAYOUTS[name]
    assert_reads(store(tmp_path, name, content), expected)


def two_texts(n, x, y):
    return [y, *TEXTS[n].split(" came ")]


ADVISED = {
    "two labels.csv": (rows(lambda n, x, y: [n % 3, *x, y]), -1, X),
    "wrong label.csv": (
        rows(lambda n, x, y: [*x, 100 + 7 * n, y], [*STEPS, "target", "kind"]),
        0,
        X,
    ),
    "no step.csv": (long(["id", "x", "u", "v", "label"], step=lambda s: "a"), 0, TWO),
    "two texts.csv": (
        rows(two_texts, ["label", "story", "title"]),
        -1,
        [t.replace(" came ", "\n") for t in TEXTS],
    ),
    "sheets.xlsx": (
        workbook(**{name: [["text", "label"], *zip(TEXTS, Y, strict=True)] for name in "ab"}),
        0,
        TEXTS,
    ),
}


@pytest.mark.parametrize("name", ADVISED)
def test_following_a_refusals_advice_works(tmp_path, name):
    content, which, expected = ADVISED[name]
    with pytest.raises(UsageError) as refusal:
        load_dataset(DataConfig(data=str(path := store(tmp_path, name, content))))
    flag, value = re.findall(r"--(\w+)=([\w,]+)", str(refusal.value))[which]
    assert_reads(path, expected, **{flag: value})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (rows(lambda n, x, y: [n / 3, *x]), "is continuous.*--target=number"),
        (rows(lambda n, x, y: [TEXTS[n], f"c{n}"], ["text", "label"]), "nearly one class a row"),
        ("label\na\nb\n", "no input column"),
        (">r0 low\nACGT\n", "is FASTA"),
        (b"\xd0\xcf\x11\xe0 and so on", "old Excel"),
        ("text,label\n表示されない,a\n".encode("shift_jis"), "--encoding"),
        (bz2.compress(TEXT_TABLE.encode())[:-9], "is damaged"),
        (long(["id", "step", "u", "v", "label"], lambda n: [n // 2]), "--series_column=id"),
    ],
)
def test_a_refusal_names_the_cause(tmp_path, content, message):
    with pytest.raises(UsageError, match=message):
        load_dataset(DataConfig(data=str(store(tmp_path, "a.csv", content))))


def test_flags_for_columns_and_channels(tmp_path):
    path = store(tmp_path, "a.csv", rows(lambda n, x, y: [y, n / 7, *x]))
    assert_reads(path, TWO, drop_columns="2", channels=2)
    assert_reads(path, X.reshape(COUNT, 3, 2), drop_columns="2", channels=2, interleaved=True)


@pytest.mark.parametrize(
    ("how", "filled"),
    [("linear", [2, 2, 3, 4]), ("previous", [2, 2, 2, 4]), ("zero", [0, 2, 0, 4])],
)
def test_gaps_are_filled_and_padding_is_not(tmp_path, how, filled):
    path = store(tmp_path, "a.csv", "label,t0,t1,t2,t3,t4,t5\nx,NA,2,,4,NaN,NA\n")
    assert (
        next(iter(read_records(str(path), ReadOptions(fill_gaps=how)))).content.tolist() == filled
    )


def test_a_text_that_spills_into_unnamed_columns_is_refused(tmp_path):
    path = store(tmp_path, "a.csv", "label,text,,\na,yes, no,\n")
    with pytest.raises(UsageError, match=r"line 2 has 4 field.*--text_column"):
        read_records(str(path), ReadOptions())


@pytest.mark.parametrize("test", ["id,text\n1,new\n", "text,label\nnew,-1\n", "text,label\nnew,\n"])
def test_a_test_file_without_labels_is_set_aside(tmp_path, test):
    records = assert_reads(store(tmp_path, "d", {"train.csv": TEXT_TABLE, "test.csv": test}), TEXTS)
    assert "set aside" in records.notes[-1]


def test_a_test_files_columns_are_matched_by_name(tmp_path):
    train = table([[Y[n], *X[n]] for n in range(12)], ["kind", *"abcdef"])
    test = table([[*X[n, ::-1], Y[n]] for n in range(12, COUNT)], [*"fedcba", "kind"])
    assert_reads(store(tmp_path, "d", {"train.csv": train, "test.csv": test}), X)


def test_a_group_stays_in_one_split(tmp_path):
    lines = [(f"text {n}", n % 2, f"p{n // 6}") for n in range(120)]
    path = store(tmp_path, "a.csv", table(lines, ("text", "label", "patient")))

    def shared(**options):
        data = load_dataset(DataConfig(data=str(path), **options))
        groups = [set(part.chosen // 6) for part in (data.train, data.val, data.test)]
        return sum(map(len, groups)) - 20

    assert shared(group_column="patient") == 0 < shared()


@pytest.mark.parametrize("name", ["one.zip", "a.csv.bz2", "a.xlsx", "texts.parquet"])
def test_the_limit_holds_after_unpacking(tmp_path, monkeypatch, name):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 500 if name.endswith(("zip", "bz2")) else 100)
    with pytest.raises(UsageError, match="more than the limit"):
        read_records(str(store(tmp_path, name, LAYOUTS[name][0])), ReadOptions())


@pytest.mark.parametrize(
    ("name", "package"), [("a.xlsx", "openpyxl"), ("texts.parquet", "pyarrow")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(UsageError, match=f"pip install {package}"):
        read_records(str(store(tmp_path, name, LAYOUTS[name][0])), ReadOptions())


@pytest.mark.slow
def test_memory_grows_by_less_than_the_file_does(tmp_path):
    def peak(count):
        line = joined([0.123456] * 400) + "\n"
        path = store(tmp_path, "a.csv", "".join(f"{n % 2},{line}" for n in range(count)))
        tracemalloc.start()
        read_records(str(path), ReadOptions())
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return np.array([most, path.stat().st_size])

    memory, size = peak(1200) - peak(600)
    assert memory < 1.5 * size


def test_inspect_says_what_was_understood(tmp_path, capsys):
    path = store(tmp_path, "a.csv", LAYOUTS["numeric id.csv"][0])
    assert main(["inspect", f"--data={path}"]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "format:    delimited text",
        "label:     column 'y'",
        "classes:   2: '0' 10, '1' 10",
        "inputs:    6 columns: 't0', 't1', 't2', 't3', 't4', 't5'",
        "read as:   series, length 6, 1 channel(s)",
        "splits:    16 train, 2 val, 2 test",
        "left out:  column 'SampleID' (an id)",
    ]


def test_the_inner_copy_of_pathfinder_is_preferred(tmp_path):
    inner, outer = releases.pathfinder(32, 20), releases.pathfinder(32, 12)
    write_files(tmp_path / "lra_release", inner)
    dataset = load_dataset(
        DataConfig(source="pathfinder32", data_dir=str(write_files(tmp_path, outer)))
    )
    assert len(dataset.train) + len(dataset.val) + len(dataset.test) > 12


def test_an_object_with_a_list_for_each_split_and_what_they_share(tmp_path):
    part = [{"text": f"{n} :)", "label": n % 2} for n in range(20)]
    content = json.dumps({"train": part[:12], "dev": part[12:15], "test": part[10:], "version": 2})
    dataset = load_dataset(DataConfig(data=str(store(tmp_path, "a.json", content))))
    assert [len(split) for split in (dataset.train, dataset.val, dataset.test)] == [12, 3, 8]
    left_out = dataset.preprocessing.layout.facts["left out"]
    assert "version" in left_out and "2 of 10 test examples" in left_out
