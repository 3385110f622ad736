"""Text files in the encodings that people save them in."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from yb_jax.data.config import MAX_FILE_BYTES
from yb_jax.errors import NotTextError, UsageError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path, encoding: str, notes: list[str]) -> str:
    """The file's text, with `\\n` line ends and no byte-order mark."""
    content = _read_bytes(path)
    encoding = encoding or _guess_encoding(content, path, notes)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise UsageError(f"Unknown --encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}, line {line} is not {encoding}. Set --encoding.") from None
    if "\0" in text:
        raise NotTextError(f"{path} is not a text file, or needs --encoding: it holds a zero byte.")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def require_small(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        limit = MAX_FILE_BYTES / 2**30
        raise UsageError(f"{path} holds more than the limit of {limit:g} GiB. Use a part of it.")


def _read_bytes(path: Path) -> bytes:
    require_small(path, path.stat().st_size)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        blocks, size = [], 0
        try:
            with gzip.open(path) as file:
                while block := file.read(2**24):
                    blocks.append(block)
                    require_small(path, size := size + len(block))
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise UsageError(f"{path} is damaged: {error}.") from None
        content = b"".join(blocks)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x93NUMPY")):
        raise NotTextError(
            f"{path} is a spreadsheet or another binary file. Save it as CSV or NPZ."
        )
    return content


def _guess_encoding(content: bytes, path: Path, notes: list[str]) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 4 * min(even, odd) + len(head) // 200:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    else:
        return "utf-8"
    if b"\0" in content:
        return "latin-1"  # It decodes anything, and the caller then names the zero byte.
    # Western text has accents here and there. Runs of them mean another script's code page,
    # and many well-formed sequences mean UTF-8 with a few damaged bytes.
    high = len(content) - len(content.decode("ascii", errors="ignore"))
    in_runs = sum(map(len, re.findall(rb"[\xc0-\xff]{3,}", content)))
    stray = len(content) - len(content.decode(errors="ignore").encode())
    if in_runs > high / 2 or stray < high * 0.8:
        raise UsageError(
            f"{path}, line {line} is not UTF-8, and the file does not look like Windows-1252."
            " Mend that line, or set --encoding."
        )
    notes.append(
        f"{path.name} is not UTF-8 and was read as Windows-1252; --encoding overrides this."
    )
    return "cp1252"
