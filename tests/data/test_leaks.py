"""Nothing is scored that training, a later step or an input gives away."""

import json

import numpy as np
import pytest

from yb_jax import migrations
from yb_jax.data import DataConfig, load_dataset
from yb_jax.errors import UsageError


def texts(examples):
    inputs, _, _ = examples.take(np.arange(len(examples)))
    return {bytes(row.astype(np.uint8)).rstrip(b"\0") for row in inputs}


def test_no_held_out_input_is_one_of_training_whatever_its_label(tmp_path):
    rows = [f"review {n % 160},{'ab'[n % 3 == 0]}\n" for n in range(200)]
    (tmp_path / "a.csv").write_text("text,label\n" + "".join(rows))
    clean, kept = (
        load_dataset(DataConfig(data=str(tmp_path / "a.csv"), keep_repeats=keep))
        for keep in (False, True)
    )
    assert texts(kept.train) & texts(kept.test) and texts(clean.train) == texts(kept.train)
    for split in ("val", "test"):
        assert texts(getattr(clean, split)) == texts(getattr(kept, split)) - texts(kept.train)


def test_a_held_out_split_of_repeats_alone_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("text,label\n" + "good,up\nbad,down\n" * 20)
    with pytest.raises(UsageError, match=r"all of the val examples.*--keep_repeats"):
        load_dataset(DataConfig(data=str(tmp_path / "a.csv")))


def test_a_corpus_scores_only_the_documents_that_training_lacks(tmp_path):
    long, short = "b" * 64, "xx"  # The second may recur by chance.
    parts = {"train": ["aaaa", long, short], "val": ["dd"], "test": [short, long, "yy"]}
    for split, documents in parts.items():
        lines = (json.dumps({"text": text}) + "\n" for text in documents)
        (tmp_path / f"{split}.jsonl").write_text("".join(lines))
    for keep, wanted in ((False, "xx\n\nyy"), (True, f"xx\n\n{long}\n\nyy")):
        config = DataConfig(source="text", data=str(tmp_path), length=72, keep_repeats=keep)
        (labels,) = load_dataset(config).test.labels
        assert bytes(labels[labels >= 0].astype(np.uint8)) == wanted.encode()


def test_stored_runs_keep_their_repeats():
    for source, wanted in (("file", True), ("text", True), ("mnist", False)):
        stored = migrations.with_defaults({"config": {"source": source}})
        assert stored["config"]["keep_repeats"] is wanted


@pytest.mark.parametrize("form", ["npz", "csv"])
def test_steps_that_a_later_value_fills_are_not_scored(tmp_path, form):
    x = np.random.default_rng(0).normal(size=(20, 8, 2))
    y, x[:, :3, 1] = (x[..., 0] > 0).astype(int), np.nan
    np.savez(tmp_path / "a.npz", x=x, y=y)
    rows = (f"{n},{t},{x[n, t, 0]},{x[n, t, 1]},{y[n, t]}\n" for n, t in np.ndindex(y.shape))
    (tmp_path / "a.csv").write_text("id,step,u,v,label\n" + "".join(rows))
    named = {"series_column": "id"} if form == "csv" else {}
    for look_ahead, first in ((False, 3), (True, 0)):
        how = {"fill_gaps": "previous", "look_ahead": look_ahead, **named}
        labels = load_dataset(DataConfig(data=str(tmp_path / f"a.{form}"), **how)).train.labels
        assert ((labels >= 0) == (np.arange(8) >= first)).all()


@pytest.mark.parametrize("slip", ["Pos", "pos.", "\uff50os"])
def test_two_spellings_of_a_label_are_refused_unless_they_are_meant(tmp_path, slip):
    rows = (f"review {n},{['pos', 'neg', slip][n % 3]}\n" for n in range(30))
    (path := tmp_path / "a.csv").write_text("text,label\n" + "".join(rows))
    with pytest.raises(UsageError, match=r"differ only in case.*--as_is"):
        load_dataset(DataConfig(data=str(path)))
    assert len(load_dataset(DataConfig(data=str(path), as_is=True)).preprocessing.label_names) == 3


def test_a_step_that_reveals_the_label_is_refused_until_it_is_dropped_or_meant(tmp_path):
    x = np.random.default_rng(0).normal(size=(40, 6))
    x[:, 2] = np.arange(40) % 2 + 0.5
    rows = (",".join([*map(str, row), "ab"[n % 2]]) + "\n" for n, row in enumerate(x))
    (path := tmp_path / "a.csv").write_text("t0,t1,t2,t3,t4,t5,label\n" + "".join(rows))
    with pytest.raises(UsageError, match=r"'t2' follows from the label.*--drop_columns=3"):
        load_dataset(DataConfig(data=str(path)))
    for flags, length in (({"drop_columns": "3"}, 5), ({"as_is": True}, 6)):
        dataset = load_dataset(DataConfig(data=str(path), **flags))
        assert dataset.preprocessing.layout.length == length
