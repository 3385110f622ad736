"""The forms of corpus that `text_lm` reads."""

import csv
import gzip
import importlib
import io
import json
import sys
import tracemalloc
import zipfile

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

from tests.helpers import write_files, write_tar
from yb_jax.data import DataConfig, load_dataset, summary
from yb_jax.data.own import files
from yb_jax.errors import UsageError
from yb_jax.training import make_config

zstd = importlib.import_module(
    "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
)
DOCUMENTS = [f'Entry {n} says "café",\nand then it ends.' for n in range(20)]
JOINED = "\n\n".join(DOCUMENTS).encode()
IDS = np.random.RandomState(0).randint(50_257, size=1000)
JSONL = "".join(
    json.dumps({"id": n, "text": text}) + "\n" for n, text in enumerate(DOCUMENTS)
).encode()


def load(path, **settings):
    return load_dataset(DataConfig(source="text", data=str(path), length=16, **settings))


def streams(path, **settings):
    dataset = load(path, **settings)
    labels = (
        part.take(np.argsort(part.chosen))[2] for part in (dataset.train, dataset.val, dataset.test)
    )
    return [found[found >= 0].tolist() for found in labels]


def text(path, **settings):
    return bytes(token for split in streams(path, **settings) for token in split)


def as_csv(*header):
    csv.writer(file := io.StringIO()).writerows([header, *enumerate(DOCUMENTS)])
    return file.getvalue().encode()


def as_parquet(documents):
    pyarrow.parquet.write_table(pyarrow.table({"content": documents}), file := io.BytesIO())
    return file.getvalue()


def as_zip(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def as_npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


SHARDS = {
    "data/train-00000-of-00002.parquet": as_parquet(DOCUMENTS[:7]),
    "data/train-00001-of-00002.parquet": as_parquet(DOCUMENTS[7:]),
    "README.md": b"A long card. " * 999,
}
FORMS = {
    "a.jsonl": JSONL,
    "a.jsonl.gz": gzip.compress(JSONL),
    "unmarked.txt": JSONL,
    "a.csv": as_csv("id", "text"),
    "prose.csv": as_csv("id", "essay"),
    "a.parquet": as_parquet(DOCUMENTS),
    "shards.zip": as_zip(SHARDS),
    "text.zip": as_zip({"top/a.txt": JOINED}),
}


@pytest.mark.parametrize("name", [*FORMS, "folder", "shards.tgz"])
def test_every_form_gives_the_same_documents(tmp_path, name):
    write_files(tmp_path, FORMS | {f"folder/{k}": v for k, v in SHARDS.items()})
    write_tar(tmp_path / "shards.tgz", SHARDS)
    assert text(tmp_path / name) == JOINED
    described = summary.describe(load(tmp_path / name))
    assert f"documents: {1 if name == 'text.zip' else 20}\n" in described
    assert ("'README.md'" in described) == name.startswith(("folder", "shards"))


def test_columns_choose_the_text_and_the_split(tmp_path):
    rows = [{"a": "x" * 20, "b": "y", "split": split} for split in ("train", "dev", "test")]
    (path := tmp_path / "a.json").write_text(json.dumps(rows))
    assert streams(path, text_column="b,a") == [list(b"y\n" + b"x" * 20)] * 3


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (
            {
                "train.bin": IDS[:900].astype("<u2").tobytes(),
                "val.bin": IDS[900:].astype("<u2").tobytes(),
            },
            {},
        ),
        (
            {
                "train.bin": IDS[:900].astype("<u4").tobytes(),
                "val.bin": IDS[900:].astype("<u4").tobytes(),
            },
            {"token_dtype": "uint32"},
        ),
        (
            {
                "x_train_01.npy.gz": gzip.compress(as_npy(IDS[:900].reshape(9, 100))),
                "x_val_01.npy": as_npy(IDS[900:].astype(">i4")),
            },
            {},
        ),
    ],
)
def test_token_ids(tmp_path, content, flags):
    write_files(tmp_path, content | {"meta.pkl": b"\x80\x04", "prepare.py": b"pass"})
    train, val, test = streams(tmp_path, **flags)
    assert (train + test, val) == (IDS[:900].tolist(), IDS[900:].tolist())
    assert load(tmp_path, **flags).preprocessing.layout.vocab_size == IDS.max() + 1
    inputs = load(tmp_path, vocab_size=60_000, **flags).val.take(np.arange(1))[0]
    assert inputs[0, 0] == 60_000


def test_packing_restarts_at_each_document_and_scores_the_same_bytes(tmp_path):
    path = write_files(tmp_path, {"a.jsonl": JSONL}) / "a.jsonl"
    assert streams(path, pack=True) == streams(path)
    train = load(path, pack=True).train
    inputs, _, labels = (
        a if a is None else a.ravel() for a in train.take(np.argsort(train.chosen))
    )
    starts = {*np.flatnonzero(labels == ord("E")), *range(0, len(inputs), 16)}
    assert set(np.flatnonzero(inputs == 256)) == starts


@pytest.mark.parametrize(
    ("names", "given"),
    [
        (["train.txt", "test.txt", "z.txt"], True),
        (["wiki.train.tokens", "wiki.test.tokens"], True),
        (["Tales-train.txt", "Tales-test-2.txt"], True),
        (["train/a.txt", "test/b.txt"], True),
        (["the_night_train.txt", "the_driving_test.txt"], False),
        (["train_10M/a.train", "test/a.test"], True),
        (["corpus.txt", "test.txt"], True),
        (["trainset.txt", "testset.txt"], True),
        (["train.py", "test.py"], False),
        (["train.txt", "test_of_time.txt"], False),
    ],
)
def test_names_choose_splits_only_where_that_is_plainly_meant(tmp_path, names, given):
    write_files(tmp_path, {name: bytes([65 + n]) * 40 for n, name in enumerate(names)})
    assert (streams(tmp_path)[2] == [66] * 40) == given
    assert (f"40 bytes, from '{names[1]}'" in summary.describe(load(tmp_path))) == given


def test_a_book_is_read_between_its_marks(tmp_path, capsys):
    mark = b"*** %s OF THE PROJECT GUTENBERG EBOOK X ***\r\n"
    book = b"Title\n" + mark % b"START" + JOINED + b"\n" + mark % b"END" + b"Licence\n" * 50
    assert text(write_files(tmp_path, {"a.txt": book}) / "a.txt") == JOINED + b"\n"
    assert "marks" in capsys.readouterr().err


def test_an_accent_keeps_its_letter_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "BLOCK", 7)
    path = write_files(tmp_path, {"a.txt": "cafe\u0301 ".encode() * 20}) / "a.txt"
    assert text(path) == "café ".encode() * 20


@pytest.mark.slow
def test_a_corpus_is_never_held_whole(tmp_path):
    (path := tmp_path / "a.txt").write_bytes(b"A line of forty bytes, with its ending.\n" * 10**6)
    tracemalloc.start()
    dataset = load_dataset(DataConfig(source="text", data=str(path), length=4000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(dataset.train) == 9000 and peak < path.stat().st_size / 3


@pytest.mark.parametrize(
    ("name", "content", "flags", "message"),
    [
        ("a.csv", as_csv("id", "text"), {"text_column": "nope"}, "has no 'nope'"),
        ("a.jsonl", b'{"a": 1}\n{"a": 2}\n', {}, "with --text_column"),
        ("a.jsonl", b'{"text": [1]}\n{"text": [2]}\n', {}, "line 1: the document is not a text"),
        ("a.jsonl", JSONL, {"delimiter": ";"}, "--delimiter does not apply"),
        ("a.txt", JOINED, {"text_column": "text"}, "--text_column does not apply"),
        ("a.txt", JOINED, {"vocab_size": 300}, "--vocab_size does not apply"),
        ("a.txt", JOINED, {"pack": True}, "nothing to keep apart"),
        ("a.dat", (IDS % 26 + 1).astype("<u2").tobytes(), {}, "suffix .bin"),
        ("a.jsonl.zst", zstd.compress(JSONL)[:-5], {}, "is damaged"),
        ("a.npy", IDS.astype("<u4").tobytes(), {}, "no NumPy header.*--token_dtype"),
        ("a.bin", IDS.astype("<i8").tobytes(), {}, "--token_dtype to int64"),
        ("a.bin", IDS.astype("<i8").tobytes(), {"token_dtype": "uint32"}, "--token_dtype to int64"),
        ("a.bin", (IDS % 4).astype("<u4").tobytes(), {}, "--token_dtype to uint32"),
        ("a.bin", (IDS + 200_000).astype("<u4").tobytes(), {}, "--token_dtype to uint32"),
        ("a.bin", IDS.astype("<u2").tobytes(), {"encoding": "utf-8"}, "--encoding does not apply"),
        (
            "a.bin",
            IDS.astype("<u2").tobytes(),
            {"vocab_size": 3000},
            "token 2: the id 43567 is out",
        ),
        ("a.bin", IDS.astype("<u2").tobytes()[:-1], {}, "cut short"),
        ("a.bin", IDS.astype("<u4").tobytes(), {}, "--token_dtype to uint32"),
        ("a.npy", as_npy(-IDS), {}, "outside the vocabulary"),
        ("a.npy", as_npy(IDS)[:-8], {}, "cut short"),
        ("a.npy", as_npy(IDS / 2), {}, "as integers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, name, content, flags, message):
    with pytest.raises(UsageError, match=message):
        load(write_files(tmp_path, {name: content}) / name, **flags)


@pytest.mark.parametrize(
    ("task", "flags"),
    [
        ("text_lm", {"label_column": "a"}),
        ("text_lm", {"text_column": "a"}),
        ("text_lm", {"permutation": "random"}),
        ("lra_text", {"pack": True}),
        ("parity", {"num_items": 3}),
        ("induction", {"vocab_size": 9}),
    ],
)
def test_a_flag_that_the_task_would_ignore_is_refused(task, flags):
    with pytest.raises(UsageError, match=f"--{next(iter(flags))} does not apply to {task}"):
        make_config(task, "none", **flags)


def test_an_empty_shard_adds_nothing(tmp_path):
    write_files(tmp_path / "two", {"part-0.jsonl": JSONL, "part-1.jsonl": b""})
    write_files(tmp_path / "one", {"part-0.jsonl": JSONL})
    assert streams(tmp_path / "two") == streams(tmp_path / "one")
    with pytest.raises(UsageError, match="holds no text"):
        load(tmp_path / "two/part-1.jsonl")


def test_zstandard_and_a_bare_memory_map_read_as_their_contents(tmp_path):
    ids = IDS.astype("<u4").tobytes()
    write_files(tmp_path, {"a.jsonl": JSONL, "a.jsonl.zst": zstd.compress(JSONL), "a.npy": ids})
    assert streams(tmp_path / "a.jsonl.zst") == streams(tmp_path / "a.jsonl")
    found = streams(tmp_path / "a.npy", token_dtype="uint32")
    assert [token for split in found for token in split] == IDS.tolist()


def test_a_conversation_is_read_and_the_rest_is_accounted_for(tmp_path):
    turns = [{"role": "user", "content": "Why?"}, {"role": "assistant", "content": "Because."}]
    rows = [{"prompt": "Why?", "messages": turns}] * 30 + [{"prompt": "So?", "messages": []}]
    path = write_files(tmp_path, {"a.json": json.dumps(rows).encode()}) / "a.json"
    assert text(path) == b"\n\n".join([b"user: Why?\nassistant: Because."] * 30)
    assert "'prompt'; 1 row(s) with no text" in summary.describe(load(path))


def test_further_header_rows_are_no_documents(tmp_path):
    body = "".join(f"{n},Entry {n} of the log.\n" for n in range(20))
    (path := tmp_path / "a.csv").write_text(f"id,text\nint,string\n{body}id,text\n{body}")
    assert text(path).split(b"\n\n") == [b"Entry %d of the log." % n for n in range(20)] * 2
    assert "2 further header row(s)" in summary.describe(load(path))
