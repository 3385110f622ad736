"""Chooses the reader for a user's path, and turns its records into a source."""

import collections
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from yb_jax.data.cache import require_room
from yb_jax.data.config import MAX_CLASSES, MAX_LENGTH, DataConfig, ReadOptions
from yb_jax.data.own import tfds
from yb_jax.data.own.decoding import read_text
from yb_jax.data.own.json_lines import read_json_lines
from yb_jax.data.own.npz import read_npz
from yb_jax.data.own.records import SPLIT_WORDS, Records, listing
from yb_jax.data.own.tables import read_table
from yb_jax.data.preprocessing import encode, encode_text
from yb_jax.data.source import Example, Layout, Source
from yb_jax.errors import UsageError

_TEXT_LENGTH = 1024
_MAX_VOCABULARY = 2**20
_SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".json", ".npz")


def source(config: DataConfig) -> Source:
    if not config.data:
        raise UsageError("Name your file with --data=PATH, or a task with --task=NAME.")
    if config.data.startswith(tfds.PREFIX):
        paths = [tfds.find_prepared(config.data.removeprefix(tfds.PREFIX), config.data_dir)[1]]
    else:
        paths = list(_files(Path(config.data)))
    options = [getattr(config, field.name) for field in dataclasses.fields(ReadOptions)]

    def read() -> tuple[Layout, Iterator[Example]]:
        records = read_records(config.data, config, data_dir=config.data_dir)
        layout = _layout(records, config)
        require_room(len(records.items), layout)
        return layout, _examples(records, layout)

    return Source(paths, ["file", config.length, options], read)


def read_records(
    data: str, options: ReadOptions, labelled: bool = True, data_dir: str = ""
) -> Records:
    """Every example in a file, a folder of one file a split, or `tfds:NAME`, in order."""
    result = Records()
    if data.startswith(tfds.PREFIX):
        tfds.read_tfds(data.removeprefix(tfds.PREFIX), data_dir, options, labelled, result)
    else:
        for path, split in _files(Path(data)).items():
            part = _read_file(path, options, labelled)
            if result.items and part.kind != result.kind:
                raise UsageError(f"{path} holds {part.kind}, and the file before it {result.kind}.")
            result.kind = part.kind
            result.items += [item._replace(split=split or item.split) for item in part.items]
            result.notes += part.notes
    if not result.items:
        raise UsageError(f"{data} holds no examples.")
    if empty := [r for r in result.items if result.kind == "text" and not r.content.strip()]:
        if labelled and len(empty) == len(result.items):
            raise UsageError(f"Every text in {data} is empty. Check --text_column.")
        result.notes.append(f"Keeping {len(empty):,} empty text(s), the first at {empty[0].where}.")
    return result


def _files(path: Path) -> dict[Path, str | None]:
    """Each file to read, with the split that its name gives it."""
    path = path.expanduser()
    if not path.exists():
        raise UsageError(f"{path} does not exist. Check --data.")
    if not path.is_dir():
        return {path: None}
    files: dict[Path, str | None] = {}
    for file in sorted(path.iterdir()):
        words = [word for word in re.split(r"[\W_]", file.name.lower()) if word in SPLIT_WORDS]
        if words and _suffix(file) in _SUFFIXES and not file.name.startswith("."):
            files[file] = SPLIT_WORDS[words[-1]]
    splits = list(files.values())
    if "train" not in splits or len(set(splits)) < len(splits):
        raise UsageError(
            f"{path} must hold one file with 'train' in its name, and at most one each with 'val'"
            f" and 'test'. It has: {listing([file.name for file in files]) or 'none'}."
        )
    return files


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _read_file(path: Path, options: ReadOptions, labelled: bool) -> Records:
    result = Records()
    if _suffix(path) == ".npz":
        read_npz(path, options, labelled, result)
        return result
    text = read_text(path, options.encoding, result.notes)
    is_json = _suffix(path) in (".jsonl", ".ndjson", ".json") or re.match(r'\s*\{\s*"', text)
    (read_json_lines if is_json else read_table)(text, path, options, labelled, result)
    return result


def _layout(records: Records, config: DataConfig) -> Layout:
    names = _label_names(records)
    contents = [item.content for item in records.items]
    common = {
        "origin": "own data",
        "kind": records.kind,
        "label_names": names,
        "notes": records.notes,
    }
    if records.kind == "text":
        longest = max(len(encode_text(text[: 2 * _TEXT_LENGTH])) for text in contents)
        length = config.length or max(1, min(longest, _TEXT_LENGTH))
        return Layout.from_json({**common, "length": length, "vocab_size": 256})
    length = config.length or max(map(len, contents))
    if length > MAX_LENGTH:
        raise UsageError(
            f"A series has {length:,} steps; the limit is {MAX_LENGTH:,}. Cut it with --length."
        )
    if records.kind == "tokens":
        size = min(max(1, int(max(np.max(tokens) for tokens in contents)) + 1), _MAX_VOCABULARY)
        return Layout.from_json({**common, "length": length, "vocab_size": size})
    channels = contents[0].shape[1] if contents[0].ndim == 2 else 1
    return Layout.from_json({**common, "length": length, "channels": channels})


def _label_names(records: Records) -> tuple[str, ...]:
    counts = collections.Counter(str(item.label) for item in records.items)
    names = sorted(counts)
    if not 2 <= len(names) <= MAX_CLASSES:
        raise UsageError(
            f"The data has {len(names):,} distinct label(s) ({listing(names)}), and a classifier"
            f" needs from 2 to {MAX_CLASSES:,}. Check --label_column."
        )
    if len({name.casefold() for name in names}) < len(names):
        records.notes.append(
            f"Labels that differ only in case are separate classes: {listing(names)}."
        )
    if lone := [item for item in records.items if counts[str(item.label)] == 1]:
        records.notes.append(
            f"Check for a typo or a row of totals: one example alone has the label"
            f" {listing([str(item.label) for item in lone])}, the first at {lone[0].where}."
        )
    given = [item for item in records.items if item.split]
    if given and len(given) < len(records.items):
        where = next(item.where for item in records.items if not item.split)
        raise UsageError(f"{where} names no split, though other rows do. Add train, val or test.")
    if all(re.fullmatch(r"-?\d{1,18}", name) for name in names):
        names.sort(key=int)
    return tuple(names)


def _examples(records: Records, layout: Layout) -> Iterator[Example]:
    number = {name: index for index, name in enumerate(layout.label_names)}
    for item in records.items:
        try:
            sequence = encode(item.content, layout)
        except UsageError as error:
            raise UsageError(f"{item.where}: {error}") from None
        yield Example((sequence,), number[str(item.label)], item.split)
