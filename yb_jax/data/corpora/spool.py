"""A corpus on its way into the cache: each split as one stream, in a file with no name."""

import contextlib
import dataclasses
import hashlib
import tempfile
from array import array
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from yb_jax.files import private_cache

BETWEEN = b"\n\n"  # Documents of text. Token ids have nothing between them.
_BLOCK = 2**20
_BY_CHANCE = 64  # A document of fewer tokens may recur by chance, and is no repeat.


@dataclasses.dataclass(frozen=True)
class Stream:
    """The tokens from `start` to `end` of a file, in which documents begin at `beginnings`.

    `digests` has a hash of each of those documents, and `skipped` of those that are not to be read.
    """

    file: IO[bytes]
    dtype: np.dtype
    beginnings: np.ndarray
    digests: np.ndarray
    start: int
    end: int
    skipped: Any = ()

    def __len__(self) -> int:
        return self.end - self.start

    @property
    def documents(self) -> np.ndarray:
        """The digests of those that begin in it."""
        return self.digests[slice(*np.searchsorted(self.beginnings, [self.start, self.end]))]

    def cut(self, size: int) -> tuple["Stream", "Stream"]:
        """All but the last `size` tokens, and those."""
        middle = self.end - size
        return dataclasses.replace(self, end=middle), dataclasses.replace(self, start=middle)

    def windows(self, length: int, marked: bool) -> Iterator[tuple[np.ndarray, ...]]:
        """Pieces that do not overlap. If `marked`, each comes with a 1 where a document begins."""
        size, is_kept = max(1, _BLOCK // length) * length, ~np.isin(self.digests, self.skipped)
        for first in range(self.start, self.end, size):
            last = min(first + size, self.end)
            self.file.seek(first * self.dtype.itemsize)
            tokens = np.frombuffer(self.file.read((last - first) * self.dtype.itemsize), self.dtype)
            low, high = np.searchsorted(self.beginnings, [first + 1, last])
            begun = self.beginnings[low - 1 : high] - first  # From the document under way.
            marks = np.zeros(len(tokens), np.uint8)
            marks[begun[begun >= 0]] = 1
            kept = np.repeat(is_kept[low - 1 : high], np.diff(begun.clip(0), append=len(tokens)))
            tokens, marks = tokens[kept], marks[kept]
            for at in range(0, len(tokens), length):
                yield (tokens[at : at + length], marks[at : at + length])[: 1 + marked]


def scratch() -> IO[bytes]:
    """A file with no name. It is in the cache, since the temporary folder may be memory."""
    return tempfile.TemporaryFile(dir=private_cache("data"))


class Spool(contextlib.ExitStack):
    """Takes documents for any split, in any order. Its files vanish when it is closed."""

    def __init__(self, is_text: bool) -> None:
        super().__init__()
        self._between = BETWEEN if is_text else b""
        self._dtype: np.dtype = np.dtype("u1" if is_text else "<u4")
        self._parts: dict[str, tuple[IO[bytes], array[int], array[int]]] = {}

    def add(self, split: str, pieces: Iterable[bytes]) -> bool:
        """One document. False if it is empty, and so is dropped."""
        begun, digest = False, hashlib.sha256()
        for piece in filter(None, pieces):
            if split not in self._parts:
                self._parts[split] = self.enter_context(scratch()), array("q"), array("Q")
            file, beginnings, _ = self._parts[split]
            if not begun:
                file.write(self._between if beginnings else b"")
                beginnings.append(file.tell() // self._dtype.itemsize)
            file.write(piece)
            digest.update(piece)
            begun = True
        if begun:
            if file.tell() // self._dtype.itemsize - beginnings[-1] < _BY_CHANCE:
                digest.update(f"{split} {len(beginnings)}".encode())
            self._parts[split][2].frombytes(digest.digest()[:8])
        return begun

    def streams(self) -> dict[str, Stream]:
        size = self._dtype.itemsize
        return {
            split: Stream(
                file, self._dtype, np.asarray(at), np.asarray(hashes), 0, file.tell() // size
            )
            for split, (file, at, hashes) in self._parts.items()
        }
