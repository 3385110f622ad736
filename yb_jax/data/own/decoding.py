"""Text files in the encodings that people save them in."""

import codecs
import math
import re
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer

from yb_jax.data.own.files import BLOCK, ZIP, File
from yb_jax.errors import NotTextError, UsageError

_NARROW, _WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_BINARY = (ZIP, b"\xd0\xcf\x11\xe0", b"PAR1", b"\x93NUMPY", b"\x89HDF", b"%PDF", b"\x89PNG")


class Text:
    """A file's text, with `\\n` line ends and no byte-order mark. It can be read repeatedly."""

    def __init__(self, file: File, encoding: str, notes: list[str]) -> None:
        if file.head().startswith(_BINARY):
            raise NotTextError(f"{file.where} is a binary file, and not text. Save it as text.")
        self.file, self._encoding = file, encoding or _encoding_of(file, notes)
        try:
            "".encode(self._encoding)
        except LookupError:
            raise UsageError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from None

    def pieces(self) -> Iterator[str]:
        held, line = None, 1
        try:
            for text in codecs.iterdecode(self.file.blocks(), self._encoding):
                if "\0" in text:
                    raise NotTextError(
                        f"{self.file.where} is not a text file, or needs --encoding: it holds a"
                        " zero byte."
                    )
                text = text.lstrip("\ufeff") if held is None else held + text
                kept = text.rstrip("\r")  # A line end may go on in the next block.
                held, line = text[len(kept) :], line + text.count("\n")
                yield re.sub(r"\r+\n|\r", "\n", kept) if "\r" in kept else kept
        except UnicodeError as error:
            line += getattr(error, "object", b"").count(b"\n", 0, getattr(error, "start", 0))
            raise UsageError(
                f"{self.file.where}, line {line} is not {self._encoding}. Set --encoding."
            ) from None
        yield "\n" * len(held or "")

    def lines(self) -> Iterator[str]:
        """Each line, with its `\\n`."""
        begun: list[str] = []
        for piece in self.pieces():
            *whole, rest = piece.split("\n")
            for line in whole:
                yield "".join([*begun, line, "\n"])
                begun = []
            begun.append(rest)
        if last := "".join(begun):
            yield last

    def start(self) -> str:
        return next(self.pieces())

    def read(self) -> str:
        return "".join(self.pieces())


def read_text(path: Path, encoding: str, notes: list[str]) -> str:
    return Text(File.at(path), encoding, notes).read()


def _encoding_of(file: File, notes: list[str]) -> str:
    sample = _sample(file)
    # Its measure of disorder tells UTF-16 from binary data, but would refuse a column of `£5`.
    among, threshold = (_WIDE, 0.2) if b"\0" in sample else (_NARROW, math.inf)
    found = charset_normalizer.from_bytes(
        sample, cp_isolation=among, threshold=threshold, preemptive_behaviour=False
    )
    # The library's ranking would take a column of minus signs in UTF-8 for Windows-1252.
    fitting = [name for match in found for name in match.could_be_from_charset]
    encoding = "utf_8" if "utf_8" in fitting else next(iter(fitting), "")
    # No Western word is all accents: such a one is Cyrillic, Greek or Japanese.
    if not encoding or (encoding == "cp1252" and re.search(rb"[\x80-\xff]{4}", sample)):
        raise NotTextError(
            f"{file.where} is not text in UTF-8, UTF-16 or Windows-1252. Set --encoding to one such"
            " as cp1251, shift_jis or mac_roman."
        )
    if encoding == "cp1252":
        notes.append(
            f"{file.path.name} is not UTF-8, and was read as Windows-1252. See --encoding."
        )
    return encoding


def _sample(file: File) -> bytes:
    """The first block that goes beyond ASCII, less any character that the block's end has cut."""
    block = next((block for block in file.blocks() if not block.isascii()), file.head())
    ends = (end for end in range(len(block), 0, -4) if len(block) < BLOCK or block[end - 1] < 128)
    return block[: next(ends, None)]
