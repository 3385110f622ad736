"""Finding a data set's files, and reading a folder or a tar archive in the same way.

Archives are read as streams and never unpacked, so a member's name cannot steer a write.
"""

import gzip
import lzma
import os
import re
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from yb_jax.errors import MissingDataError, UsageError

DAMAGE = (tarfile.TarError, EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError)


class Member(NamedTuple):
    """A file whose name matched. `file` can be read only until the next member is asked for."""

    match: re.Match[str]
    file: IO[bytes]
    where: str

    def read(self, limit: int) -> bytes:
        try:
            content = self.file.read(limit + 1)
        except DAMAGE as error:
            raise damaged(self.where, error) from None
        if len(content) > limit:
            raise damaged(self.where, f"it is larger than {limit:,} bytes")
        return content

    def lines(self, limit: int = 2**26) -> Iterator[tuple[str, str]]:
        """Each line that is not blank, after where it is."""
        try:
            for number, line in enumerate(iter(lambda: self.file.readline(limit), b""), start=1):
                if len(line) == limit:
                    raise damaged(self.where, f"line {number} is longer than {limit:,} bytes")
                if text := line.decode("utf-8-sig", errors="replace").strip("\r\n"):
                    yield f"{self.where}, line {number}", text
        except DAMAGE as error:
            raise damaged(self.where, error) from None


def damaged(where: object, cause: object) -> UsageError:
    return UsageError(f"{where} is truncated or is the wrong file: {cause}. Get a fresh copy.")


def downloaded(dataset: str) -> str:
    """The folder of a data set's official files."""
    from yb_jax.data.builtin.download import download  # Slow to import.

    return download(dataset)


def data_folder(data_dir: str) -> Path:
    path = Path(data_dir).expanduser()
    if not path.exists():
        raise UsageError(f"The data folder {path} does not exist. Check DATA_DIR (--data_dir).")
    return path


def find(data_dir: str, *patterns: str) -> Path | None:
    """The first path that matches: `data_dir` itself, or something up to two folders below it."""
    top = data_folder(data_dir).absolute()
    for pattern in patterns:
        if top.match(pattern):
            return top
        for prefix in ("", "*/", "*/*/"):
            if found := sorted(top.glob(prefix + pattern)):
                return found[0]
    return None


def missing(what: str, data_dir: str) -> MissingDataError:
    if data_dir:
        return MissingDataError(f"{data_dir} lacks {what}. Put it there, or change DATA_DIR.")
    return MissingDataError(f"This task needs {what}. Pass its folder as DATA_DIR (--data_dir).")


def members(path: Path, pattern: str) -> Iterator[Member]:
    """The files in a folder or archive whose path ends with a match of `pattern`."""
    wanted = re.compile(f"(?:^|/){pattern}$")
    if path.is_dir():
        for folder, subfolders, names in os.walk(path.absolute(), followlinks=True):
            subfolders.sort()
            for name in sorted(names):
                if match := wanted.search(full := Path(folder, name).as_posix()):
                    with open(full, "rb") as file:
                        yield Member(match, file, full)
        return
    try:
        with _decompressed(path) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
            while entry := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]  # It would list them all.
                if entry.isfile() and (match := wanted.search(entry.name)):
                    content = archive.extractfile(entry)
                    assert content is not None
                    yield Member(match, content, f"{path} ({entry.name})")
            while stream.read(2**20):  # The checksum is at the end.
                pass
    except DAMAGE as error:
        raise damaged(path, error) from None


def _decompressed(path: Path) -> IO[bytes]:
    """tarfile's own streams skip the checksum, and can take a cut file for a whole one."""
    with path.open("rb") as file:
        magic = file.read(2)
    opener = {b"\x1f\x8b": gzip.open, b"\xfd7": lzma.open}.get(magic, open)
    return opener(path, "rb")  # type: ignore[operator]
