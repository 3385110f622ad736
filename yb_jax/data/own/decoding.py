"""Text files in the encodings that people save them in."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from yb_jax.data.own.files import ZIP, File
from yb_jax.errors import NotTextError, UsageError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY = (ZIP, b"\xd0\xcf\x11\xe0", b"PAR1", b"\x93NUMPY", b"\x89HDF", b"%PDF", b"\x89PNG")


class Text:
    """A file's text, with `\\n` line ends and no byte-order mark. It can be read repeatedly."""

    def __init__(self, file: File, encoding: str, notes: list[str]) -> None:
        if file.head().startswith(_BINARY):
            raise NotTextError(f"{file.where} is a binary file, and not text. Save it as text.")
        self.file, self._encoding = file, encoding or _guess_encoding(file, notes)
        try:
            "".encode(self._encoding)
        except LookupError:
            raise UsageError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from None

    def pieces(self) -> Iterator[str]:
        decoder, held, line = codecs.getincrementaldecoder(self._encoding)(), None, 1
        try:
            for block in self.file.blocks():
                text = decoder.decode(block)
                if "\0" in text:  # Fixed-width exports pad their fields with zeros.
                    text = re.sub(r'(?<=[^\0])\0+(?=[,;|"\t\r\n])', "", text)
                if "\0" in text:
                    raise NotTextError(
                        f"{self.file.where} is not a text file, or needs --encoding: it holds a"
                        " zero byte."
                    )
                text = text.lstrip("\ufeff") if held is None else held + text
                # A line end may go on in the next block, and DOS ends a file with this mark.
                kept = text.removesuffix("\x1a").rstrip("\r")
                held, line = text[len(kept) :], line + block.count(b"\n")
                yield _with_newlines(kept)
            decoder.decode(b"", final=True)
        except UnicodeError as error:
            line += getattr(error, "object", b"").count(b"\n", 0, getattr(error, "start", 0))
            raise UsageError(
                f"{self.file.where}, line {line} is not {self._encoding}. Set --encoding."
            ) from None
        yield _with_newlines((held or "").removesuffix("\x1a"))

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


def _with_newlines(text: str) -> str:
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _guess_encoding(file: File, notes: list[str]) -> str:
    head = file.head()[:4096]
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 4 * min(even, odd) + len(head) // 200:
        return "utf-16-le" if odd > even else "utf-16-be"
    decoder, line, block = codecs.getincrementaldecoder("utf-8")(), 1, b""
    try:
        for block in file.blocks():
            decoder.decode(block)
            line += block.count(b"\n")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        line += error.object.count(b"\n", 0, error.start)
    else:
        return "utf-8"
    if b"\0" in block:
        return "latin-1"  # It decodes anything, and the reader then names the zero byte.
    # Western text has accents here and there. Runs of them, or signs that it hardly uses, mean
    # another code page, and many well-formed sequences mean UTF-8 with a few damaged bytes.
    high = len(block) - len(block.decode("ascii", errors="ignore"))
    in_runs = sum(map(len, re.findall(rb"[\xc0-\xff]{3,}|[\xa1-\xbf]{2,}|[\x80-\xff]{5,}", block)))
    rare = len(re.findall(rb"[\x81-\x83\x86-\x89\x8d\x8f\x90\x98\x9d]", block))
    stray = len(block) - len(block.decode(errors="ignore").encode())
    if in_runs > high / 2 or rare > high / 10 or stray < high * 0.8:
        raise UsageError(
            f"{file.where}, line {line} is not UTF-8, and the file does not look like Windows-1252."
            " Mend that line, or set --encoding to one such as cp1251, shift_jis or mac_roman."
        )
    notes.append(
        f"{file.path.name} is not UTF-8 and was read as Windows-1252; --encoding overrides this."
    )
    return "cp1252"
