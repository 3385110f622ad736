"""Writes that happen whole or not at all, and the cache folder."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from yb_jax.errors import UsageError


def cache_root() -> Path:
    """`YB_JAX_CACHE`, or `yb_jax` in the user's cache folder."""
    base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.environ.get("YB_JAX_CACHE") or Path(base, "yb_jax")).expanduser()


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """A file that replaces `path` once it is complete and on disk."""
    if path.exists() and not path.is_file():  # Such as /dev/stdout, which must not be replaced.
        with path.open("wb") as device:
            yield device
        return
    path = path.resolve()  # Replace what a link points to, never the link.
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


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
