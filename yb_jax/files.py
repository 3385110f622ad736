"""Writes that happen whole or not at all, and the cache folder."""

import contextlib
import errno
import json
import os
import re
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from yb_jax.errors import UsageError


def explained(error: Exception) -> str:
    """An error's message. A refused write names its folder, and not a hidden file within it."""
    is_refusal = isinstance(error, OSError) and error.errno in (errno.EACCES, errno.EROFS)
    if not (isinstance(error, OSError) and is_refusal and error.filename):
        return str(error)
    path = Path(os.fsdecode(error.filename)).absolute()
    if os.path.exists(path) and not os.access(path, os.R_OK):
        return f"{path} cannot be read ({error.strerror}). Change its permissions."
    folder = next(parent for parent in path.parents if os.path.isdir(parent))
    is_cache = path.is_relative_to(cache_root().absolute()) or cache_root().is_relative_to(path)
    fix = "set YB_JAX_CACHE to" if is_cache else "give the command"
    return f"{folder} is read-only ({error.strerror}). Allow writing, or {fix} another folder."


def as_path(name: str, given: Any) -> Path:
    """An argument that names a file or a folder, with `~` expanded."""
    if not isinstance(given, str | os.PathLike):
        raise UsageError(f"{name} must be a path, not {given!r}.")
    return Path(given).expanduser()


def as_text(name: str, given: Any) -> str:
    """Likewise as it was written, or "" for a path that may be left out."""
    if given is None:
        return ""
    as_path(name, given)
    return os.fspath(given)


def cache_root() -> Path:
    """`YB_JAX_CACHE`, or `yb_jax` in the user's cache folder."""
    base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.environ.get("YB_JAX_CACHE") or Path(base, "yb_jax")).expanduser()


def private_cache(name: str) -> Path:
    """A folder in the cache. What this creates is closed to other users."""
    folder = cache_root() / name
    for path in (cache_root(), folder):
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def trusted_cache(name: str) -> Path:
    """A folder for compiled code. Whoever can write there can run code as this user."""
    folder = private_cache(name)
    if hasattr(os, "getuid") and folder.stat().st_uid != os.getuid():
        raise UsageError(f"{folder} belongs to another user")
    folder.chmod(0o700)
    return folder


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """A file that replaces `path` once it is complete and on disk."""
    if path.exists() and not path.is_file():  # Such as /dev/stdout, which must not be replaced.
        with path.open("wb") as device:
            yield device
        return
    path = path.resolve()  # Replace what a link points to, never the link.
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def files_named(name: str, folder: Path) -> list[Path]:
    """At any depth. Unlike `Path.rglob`, it bears a live run's checkpoints vanishing meanwhile."""
    return sorted(Path(parent, name) for parent, _, names in os.walk(folder) if name in names)


def require_folder_of(file: Path) -> None:
    if file.is_dir() or not file.parent.is_dir():
        raise UsageError(f"Cannot write {file}. Give a file's name in a folder that exists.")


def require_ours(file: Path, pattern: bytes, fix: str) -> None:
    """Refuses to replace a file unless `pattern` finds, near its start, that we wrote it."""
    if file.is_file():
        with file.open("rb") as content:
            if (start := content.read(2**16)) and not re.search(pattern, start):
                raise UsageError(f"{file} exists, and is not what this command writes. {fix}")


def appears(path: Path, seconds: float = 10) -> bool:
    """Whether what another host has just written comes into view here."""
    deadline = time.monotonic() + seconds
    while not (seen := path.name in listing(path.parent)) and time.monotonic() < deadline:
        time.sleep(0.2)
    return seen


def listing(folder: Path) -> list[str]:
    """Listing a folder makes NFS look again, where it may answer for one name from its cache."""
    with contextlib.suppress(OSError):
        os.listdir(folder.parent)
        return os.listdir(folder)
    return []


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def write_json(path: Path, document: dict[str, Any]) -> None:
    write_text(path, json.dumps(document, indent=1) + "\n")


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """Reads a document of ours, and refuses one that a later release wrote."""
    try:
        document = json.loads(path.read_bytes())
        newer = document["format"] > newest_format
    except (ValueError, KeyError, TypeError):
        raise UsageError(
            f"{path} is damaged, or is not yb-jax's. Restore it or move it away."
        ) from None
    if newer:
        raise UsageError(f"{path} has format {document['format']}. Upgrade yb-jax to read it.")
    return document
