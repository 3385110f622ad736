"""Parsed examples on disk: written as a stream, published atomically, read memory-mapped."""

import contextlib
import dataclasses
import hashlib
import json
import math
import os
import shutil
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from yb_jax.console import Progress, say
from yb_jax.data.config import MAX_ARRAY_BYTES
from yb_jax.data.source import CLASSIFICATION, PER_STEP, SPLITS, Layout, Source, pack
from yb_jax.errors import UsageError
from yb_jax.files import atomic_write, private_cache, read_json, write_json

_FORMAT = 6  # Raise this whenever a reader's output changes.
NO_SPLIT = -1
# The index, a file for each column. A corpus has millions of rows, so the types are narrow.
_COLUMNS = {"lengths": "i", "labels": "i", "splits": "b", "digests": "Q", "groups": "Q"}
_COLUMNS |= {"targets": "d", "starts": "q", "contents": "Q"}
_ROWS_HELD = 2**16


class Windows:
    """Rows that overlap, as places in one array of steps. They index like an array of rows."""

    def __init__(self, steps: np.ndarray, starts: np.ndarray, length: int) -> None:
        self._view = np.lib.stride_tricks.sliding_window_view(steps, length, 0).swapaxes(1, 2)
        self.steps, self.starts = steps, starts
        self.overlaps = len(starts) * length > 2 * len(steps)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._view[self.starts[index]]


class Corpus(NamedTuple):
    """Every example of a source. Each array has one entry an example."""

    layout: Layout
    rows: Any  # An array, or `Windows`.
    lengths: np.ndarray  # Before any cut, with one column for each sequence of a row.
    labels: np.ndarray
    splits: np.ndarray  # An index into SPLITS, or NO_SPLIT.
    digests: np.ndarray  # Of the content: the same whatever order or container it came in.
    groups: np.ndarray  # A hash of each group's name; empty if there are no groups.
    targets: np.ndarray  # A column for each quantity; empty if the labels are classes.
    contents: np.ndarray  # Of each example's inputs alone; empty unless it has one label.


def cached(source: Source) -> Corpus:
    """The source's examples, parsed once however many processes ask."""
    identity = json.dumps([_FORMAT, source.settings, sorted(_stamps(source.paths))])
    folder = private_cache("data") / hashlib.sha256(identity.encode()).hexdigest()[:24]
    with filelock.FileLock(folder.with_suffix(".lock")):
        if folder.exists():
            try:
                return _open(folder)
            except Exception:  # Whatever the damage, the source can replace it.
                say(f"The cached copy in {folder} is damaged; reading the data again.")
                shutil.rmtree(folder)
        partial = folder.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir()
        try:
            _fill(partial, source)
            try:
                partial.rename(folder)
            except OSError as error:
                raise UsageError(
                    f"The cache's file system cannot rename a folder ({error.strerror}). Set"
                    " YB_JAX_CACHE to a folder on a local disk."
                ) from None
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        return _open(folder)


def require_room(count: int, layout: Layout) -> None:
    size = count * math.prod(layout.row_shape) * layout.dtype.itemsize
    if size > MAX_ARRAY_BYTES:
        raise UsageError(
            f"{count:,} examples of length {layout.length:,} need {size / 2**30:,.0f} GiB; the"
            f" limit is {MAX_ARRAY_BYTES // 2**30}. Lower --length or use fewer examples."
        )


def _stamps(paths: list[Path]) -> Iterator[tuple[str, int, int]]:
    """Sizes and times. A folder of images is stamped as a whole: there may be 200,000."""
    for top in paths:
        entries = [os.path.abspath(top), str(top.resolve())]  # A link's own name may be its label.
        for folder, _, names in os.walk(entries[1], followlinks=True):
            entries += [folder, *(f"{folder}/{n}" for n in names if not n.endswith(".png"))]
        for entry in entries:
            status = os.stat(entry)
            yield entry, status.st_size, status.st_mtime_ns


def _fill(folder: Path, source: Source) -> None:
    layout, examples = source.read()
    columns = {name: array(code) for name, code in _COLUMNS.items()}
    lengths, labels, splits, digests, groups, targets, starts, contents = columns.values()
    with contextlib.ExitStack() as stack:
        file, *index = (
            stack.enter_context(atomic_write(folder / f"{n}.bin")) for n in ("rows", *columns)
        )
        bar = stack.enter_context(Progress("caching", None, "examples"))

        def flush() -> None:
            for column, target in zip(columns.values(), index, strict=True):
                target.write(column.tobytes())
                del column[:]

        for example in examples:
            row, sizes = pack(example.sequences, layout)
            if layout.objective == PER_STEP:
                starts.append(file.tell() // row[0].nbytes - example.overlap)
                row = row[example.overlap : sizes[0]]
            file.write(row.data)
            lengths.extend(sizes)
            is_quantity = isinstance(example.label, tuple)
            labels.append(0 if is_quantity else example.label)
            targets.extend(example.label if is_quantity else ())
            splits.append(SPLITS.index(example.split) if example.split else NO_SPLIT)
            digest = hashlib.sha256(repr((example.label, sizes)).encode())
            for sequence in example.sequences:  # Uncut, so that splits do not depend on length.
                digest.update(sequence.astype(layout.dtype).tobytes())
            digests.append(_number(digest))
            if layout.objective == CLASSIFICATION:
                contents.append(content_hash(example.sequences))
            if example.group is not None:
                groups.append(_number(hashlib.sha256(example.group.encode())))
            bar.advance()
            if len(labels) == _ROWS_HELD:
                flush()
        flush()
        if not file.tell():
            raise UsageError(f"{', '.join(map(str, source.paths))} holds no examples.")
        if layout.objective == PER_STEP:  # The last window may be short.
            file.write(np.zeros(layout.row_shape, layout.dtype).data)
    stored = {name: (folder / f"{name}.bin").stat().st_size for name in columns}
    write_json(
        folder / "layout.json",
        {"format": _FORMAT, "bytes": stored, "layout": dataclasses.asdict(layout)},
    )


def content_hash(sequences: Iterable[np.ndarray]) -> int:
    """Of one example's inputs, uncut."""
    return _number(hashlib.sha256(b"".join(part.astype("<f4").tobytes() for part in sequences)))


def _number(digest: Any) -> int:
    return int.from_bytes(digest.digest()[:8], "little")


def _open(folder: Path) -> Corpus:
    stored = read_json(folder / "layout.json", _FORMAT)
    layout = Layout.from_json(stored["layout"])

    def column(name: str, code: str) -> np.ndarray:
        """Mapped, so that a column which nothing reads takes no memory."""
        count = stored["bytes"][name] // np.dtype(code).itemsize
        return (
            np.asarray(np.memmap(folder / f"{name}.bin", code, "r", shape=count))
            if count
            else np.zeros(0, code)
        )

    index = {name: column(name, code) for name, code in _COLUMNS.items()}
    count = len(index["labels"])
    index["lengths"] = index["lengths"].reshape(count, -1)
    index["targets"] = index["targets"].reshape(count, len(index["targets"]) // count)
    rows: Any
    if len(starts := index.pop("starts")):
        steps = np.memmap(folder / "rows.bin", layout.dtype, "r").reshape(-1, layout.row_shape[1])
        rows = Windows(steps, starts, layout.length)
    else:
        rows = np.memmap(folder / "rows.bin", layout.dtype, "r", shape=(count, *layout.row_shape))
    return Corpus(layout, rows, **index)
