"""Running text for language models: the IMDB reviews, or the user's own file or folder.

Each split is one stream of bytes, cut into windows that do not overlap. So no window spans two
splits, and each byte is a label once.
"""

import dataclasses
import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from yb_jax.data.builtin import imdb
from yb_jax.data.config import DataConfig
from yb_jax.data.own.decoding import Text
from yb_jax.data.own.files import File, in_folder
from yb_jax.data.own.names import listing, split_of
from yb_jax.data.preprocessing import text_bytes
from yb_jax.data.source import LANGUAGE, SPLITS, Example, Layout, Source, numbered
from yb_jax.errors import NotTextError, UsageError

Streams = dict[str, bytes]
_BETWEEN = b"\n\n"  # Documents.
_HELD_OUT = 20  # One part in this many, for each split that is not given.


def layout_of(config: DataConfig) -> Layout:
    origin = "own text" if config.data else "IMDB"
    return Layout(origin, "text", config.length or 256, numbered(256), 256, objective=LANGUAGE)


def source(config: DataConfig) -> Source:
    length = layout_of(config).length
    path = Path(config.data).expanduser() if config.data else imdb.find(config)
    files = [Path(file.where) for file in _files(path)] if config.data else [path]

    def read() -> tuple[Layout, Iterator[Example]]:
        notes: list[str] = []
        streams = _own(path, config.encoding, notes) if config.data else _reviews(path)
        if len(streams["train"]) < length or not all(streams.values()):
            sizes = ", ".join(f"{len(streams[split]):,} for {split}" for split in SPLITS)
            raise UsageError(
                f"{path} is too short for windows of {length:,} bytes: it has {sizes}. Add text,"
                " or lower --length."
            )
        layout = dataclasses.replace(layout_of(config), notes=tuple(notes))
        examples = (Example((w,), 0, s) for s in SPLITS for w in windows(streams[s], length))
        return layout, examples

    return Source(files, ["text", bool(config.data), length, config.encoding], read)


def windows(stream: bytes, length: int) -> Iterator[np.ndarray]:
    data = np.frombuffer(stream, np.uint8)
    return (data[start : start + length] for start in range(0, len(data), length))


def read_streams(path: Path, encoding: str, notes: list[str]) -> Streams:
    """The text of a file or folder, by the split that the files' names give; `train` by default."""
    documents: dict[str, list[bytes]] = {}
    skipped = []
    for file in _files(path):
        try:
            content = text_bytes(Text(file, encoding, notes).read()).tobytes()
        except NotTextError:
            if not path.is_dir():
                raise
            skipped.append(file.path.name)
            continue
        if content:
            documents.setdefault(split_of(str(file.path)) or "", []).append(content)
    if skipped:
        notes.append(f"Skipped {len(skipped):,} file(s) that are not text: {listing(skipped)}.")
    if not documents:
        raise UsageError(f"{path} holds no text. Check --data.")
    if "train" not in documents or len(documents) == 1:  # Then a name such as `test_a` is chance.
        everything = [document for group in documents.values() for document in group]
        return {"train": _BETWEEN.join(everything)}
    if unnamed := documents.pop("", []):
        notes.append(f"{len(unnamed):,} file(s) name no split, and are used for training.")
        documents["train"] += unnamed
    return {split: _BETWEEN.join(group) for split, group in documents.items()}


def _files(path: Path) -> list[File]:
    if not path.exists():
        raise UsageError(f"{path} does not exist. Check --data.")
    return in_folder(path) if path.is_dir() else [File.at(path)]


def _own(path: Path, encoding: str, notes: list[str]) -> Streams:
    """A split that is not given is cut from the end of the training text."""
    streams = read_streams(path, encoding, notes)
    part = len(streams["train"]) // _HELD_OUT
    for split in ("test", "val"):
        if split not in streams:
            end = len(streams["train"]) - part
            streams["train"], streams[split] = streams["train"][:end], streams["train"][end:]
    return streams


def _reviews(path: Path) -> Streams:
    """Whole reviews, in an order that does not depend on the archive's."""
    groups: dict[str, list[bytes]] = {"train": [], "test": []}
    for review in imdb.reviews(path):
        groups[str(review.split)].append(review.sequences[0].tobytes())
    for group in groups.values():
        group.sort(key=lambda text: hashlib.sha256(text).digest())
    held_out = max(1, len(groups["train"]) // _HELD_OUT)
    groups["val"], groups["train"] = groups["train"][:held_out], groups["train"][held_out:]
    return {split: _BETWEEN.join(group) for split, group in groups.items()}
