"""Files on disk or in a zip archive, read as streams whatever they are compressed with."""

import bz2
import contextlib
import functools
import gzip
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from yb_jax.data.config import MAX_FILE_BYTES
from yb_jax.errors import UsageError, needed

ZIP = b"PK\x03\x04"
BLOCK = 2**20
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, OSError)


@contextlib.contextmanager
def _zstandard(raw: IO[bytes]) -> Iterator[IO[bytes]]:
    module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    zstd = needed(module, "Reading Zstandard", module)
    try:
        with zstd.open(raw, options={zstd.DecompressionParameter.window_log_max: 31}) as stream:
            yield stream
    except zstd.ZstdError as error:
        raise OSError(error) from None


_DECOMPRESSORS: dict[tuple[bytes, ...], Callable[[Any], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ",): lzma.open,
    (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"): _zstandard,
}


class File(NamedTuple):
    """`where` names it in messages, and `path` is its place in the folder or archive.

    `size` is its bytes as stored, and `limit` the most that it may unpack to.
    """

    where: str
    path: PurePosixPath
    open: Callable[[], IO[bytes]]
    size: int
    limit: int = 0

    @classmethod
    def at(cls, path: Path, top: Path | None = None) -> "File":
        relative = PurePosixPath(path.relative_to(top or path.parent))
        size = path.stat().st_size if path.exists() else 0  # A broken link fails if it is read.
        return cls(str(path), relative, lambda: path.open("rb"), size)

    @property
    def suffix(self) -> str:
        """In lower case, and from before that of any compression."""
        name = PurePosixPath(self.path.name.lower())
        return (
            name.with_suffix("") if name.suffix in (".gz", ".bz2", ".xz", ".zst") else name
        ).suffix

    def blocks(self) -> Iterator[bytes]:
        """The unpacked content, which may not exceed the limit."""
        size = 0
        with self.open() as raw:
            try:
                magic = raw.read(10)
                raw.seek(0)
                unpack = next((f for m, f in _DECOMPRESSORS.items() if magic.startswith(m)), None)
                with unpack(raw) if unpack else contextlib.nullcontext(raw) as stream:
                    while block := stream.read(BLOCK):
                        require_small(self.where, size := size + len(block), self.limit)
                        yield block
            except _DAMAGE as error:
                raise UsageError(f"{self.where} is damaged: {error}. Get a fresh copy.") from None

    def head(self) -> bytes:
        return next(self.blocks(), b"")


def require_small(where: object, size: int, limit: int = 0) -> None:
    if size > (limit := limit or MAX_FILE_BYTES):
        most = f"{limit / 2**30:g} GiB"
        raise UsageError(f"{where} holds more than the limit of {most}. Use a part of it.")


def in_folder(folder: Path) -> list[File]:
    """Every file under a folder that is not hidden. Links are followed, but not in circles."""
    paths = []
    for parent, inner, names in os.walk(folder, followlinks=True):
        above = [path.resolve() for path in (Path(parent), *Path(parent).parents)]
        inner[:] = (n for n in inner if n[0] != "." and Path(parent, n).resolve() not in above)
        paths += [Path(parent, name) for name in names]
    files = (File.at(path, folder) for path in sorted(paths) if path.is_file() or not path.exists())
    return [file for file in files if not is_hidden(file.path)]


def in_archive(archive: zipfile.ZipFile, where: str) -> list[File]:
    """The same for a zip archive, which is never unpacked to disk."""
    entries = sorted((e for e in archive.infolist() if not e.is_dir()), key=lambda e: e.filename)
    if any(entry.flag_bits & 1 for entry in entries):
        raise UsageError(f"{where} needs a password. Unpack it, and give the result as --data.")
    files = [
        File(
            f"{where} ({e.filename})",
            PurePosixPath(e.filename),
            functools.partial(archive.open, e),
            e.file_size,
        )
        for e in entries
    ]
    return [file for file in files if not is_hidden(file.path)]


@contextlib.contextmanager
def opened_zip(file: File) -> Iterator[zipfile.ZipFile]:
    with file.open() as raw:
        try:
            archive = zipfile.ZipFile(raw)
        except (zipfile.BadZipFile, EOFError):
            raise UsageError(
                f"{file.where} is a damaged spreadsheet, NPZ or zip file. Get a fresh copy."
            ) from None
        with archive:
            require_small(
                file.where, sum(entry.file_size for entry in archive.infolist()), file.limit
            )
            yield archive


def is_hidden(path: PurePosixPath) -> bool:
    return any(part.startswith((".", "~$")) or part == "__MACOSX" for part in path.parts)
