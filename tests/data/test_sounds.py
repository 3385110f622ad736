"""Sounds with tables, lists, folds and links, and WAV files that would lose their sound."""

import struct

import numpy as np
import pytest

from tests.data.test_signals import load, table, tone, wav
from tests.helpers import write_files
from yb_jax.data import DataConfig, load_dataset
from yb_jax.data.config import ReadOptions
from yb_jax.data.own import read_records
from yb_jax.errors import UsageError

PCM = {name: (tone(hertz) * 2**15).astype(np.int16) for name, hertz in [("lo", 300), ("hi", 2000)]}
NAMES = {f"{n}.wav": ("lo", "hi")[n % 2] for n in range(12)}
IN_FOLDS = {f"audio/fold{n % 3 + 1}/{k}": wav(PCM[v]) for n, (k, v) in enumerate(NAMES.items())}
IN_CLASSES = {f"{label}/{name}": wav(PCM[label]) for name, label in NAMES.items()}


def heard(path, **flags):
    """Each sound's label, after checking it against the pitch, and its split."""
    records = list(read_records(str(path), ReadOptions(**flags)))
    assert all((r.content[10].argmax() > 20) == (r.label == "hi") for r in records)
    return [(record.where.rsplit("/", 1)[-1], record.split) for record in records]


@pytest.mark.parametrize("spell", [str, lambda name: name[:-4], lambda name: f"C:\\set\\{name}"])
@pytest.mark.parametrize("given", ["", "meta/a.csv"])
def test_a_table_labels_the_sounds_and_folds_are_no_classes(tmp_path, spell, given):
    rows = ((spell(name), label) for name, label in NAMES.items())
    write_files(tmp_path, {**IN_FOLDS, "meta/a.csv": table("clip,label", rows)})
    assert [name for name, _ in heard(tmp_path / given, file_column="clip")] == list(NAMES)


def test_lists_name_the_held_out_sounds(tmp_path):
    lists = {"testing_list.txt": b"lo/0.wav\r\nhi/1.wav\r\n", "validation_list.txt": b"lo/2.wav"}
    splits = dict(heard(write_files(tmp_path, IN_CLASSES | lists)))
    assert splits == dict.fromkeys(NAMES, "train") | {
        "0.wav": "test",
        "1.wav": "test",
        "2.wav": "val",
    }


def test_links_are_followed_and_cached_under_their_own_names(tmp_path):
    write_files(tmp_path / "all", IN_CLASSES)
    for fold, classes in [("first", ["a", "b"]), ("second", ["b", "a"])]:
        (tmp_path / fold).mkdir()
        for name, target in zip(classes, ["lo", "hi"], strict=True):
            (tmp_path / fold / name).symlink_to(tmp_path / "all" / target)
        config = DataConfig(data=str(tmp_path / fold), standardize=False, keep_repeats=True)
        train = load_dataset(config).train
        is_high = train.rows[train.chosen][:, 10].argmax(1) > 20
        assert (train.labels == (is_high if fold == "first" else ~is_high)).all()


def test_channels_that_cancel_keep_their_sound(tmp_path):
    files = {f"{name}/a.wav": wav(np.c_[pcm, -pcm]) for name, pcm in PCM.items()}
    assert len(heard(write_files(tmp_path, files))) == 2


def promising(size):
    content = wav(PCM["lo"])
    return (
        b"RIFF"
        + struct.pack("<I", 36 + size)
        + content[8:40]
        + struct.pack("<I", size)
        + content[44:]
    )


@pytest.mark.parametrize(
    ("files", "flags", "message"),
    [
        (IN_FOLDS, {}, "Folds are no classes"),
        (
            {**IN_FOLDS, "a.csv": table("file,label", [*NAMES.items(), ("x.wav", "lo")])},
            {},
            "line 14",
        ),
        ({"a.csv": table("text,label", NAMES.items())}, {}, "--file_column"),
        ({**IN_CLASSES, "lo/x.wav": promising(0)}, {}, r"x\.wav holds 3,200 bytes"),
        ({**IN_CLASSES, "lo/x.wav": promising(400)}, {}, r"x\.wav holds 2,800 bytes"),
        (
            {**IN_CLASSES, "lo/x.wav": wav(np.tile(PCM["lo"], 50))},
            {"features": "raw"},
            r"x\.wav has 80,000 steps",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, files, flags, message):
    with pytest.raises(UsageError, match=message):
        load(tmp_path, files, **flags)
