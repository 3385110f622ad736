"""Downloads from the URLs, and against the checksums, that TensorFlow Datasets holds."""

import hashlib
import http.client
import importlib.util
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import filelock

from yb_jax.console import Progress
from yb_jax.errors import MissingDataError, UsageError
from yb_jax.files import atomic_write, cache_root

_TIMEOUT_SECONDS = 15


class Remote(NamedTuple):
    url: str
    size: int
    sha256: str
    name: str


def remotes(dataset: str) -> list[Remote]:
    """Reads TFDS's table of files. Its builders for these sets would import TensorFlow."""
    spec = importlib.util.find_spec("tensorflow_datasets")
    package = Path(spec.origin).parent if spec and spec.origin else Path()
    for table in (f"datasets/{dataset}/checksums.tsv", f"url_checksums/{dataset}.txt"):
        if (package / table).exists():
            rows = (line.split() for line in (package / table).read_text().splitlines() if line)
            return [Remote(url, int(size), sha256, name) for url, size, sha256, name in rows]
    raise MissingDataError(f"tensorflow-datasets lists no files for {dataset}. Pass DATA_DIR.")


def download(dataset: str) -> str:
    """Fetches whichever of a data set's files are not yet in the cache; returns their folder."""
    folder = cache_root() / "downloads" / dataset
    folder.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder.with_suffix(".lock")):
        wanted = [remote for remote in remotes(dataset) if not (folder / remote.name).exists()]
        for index, remote in enumerate(wanted):
            try:
                _fetch(remote, folder / remote.name)
            except _NetworkError as error:
                files = "".join(f"\n  {r.name} from {r.url}" for r in wanted[index:])
                raise MissingDataError(
                    f"Could not download {dataset} ({error}). Put these files in {folder}, or in"
                    f" a folder that you pass as DATA_DIR:{files}"
                ) from None
    return str(folder)


class _NetworkError(Exception):
    """Kept apart from the `OSError` of a full disk."""


def _fetch(remote: Remote, path: Path) -> None:
    digest, size = hashlib.sha256(), 0
    with atomic_write(path) as file, Progress(remote.name, remote.size, "B") as progress:
        for block in _blocks(remote):
            file.write(block)
            digest.update(block)
            size += len(block)
            progress.advance(len(block))
            if size > remote.size:
                break
        if digest.hexdigest() != remote.sha256:
            raise UsageError(
                f"{remote.name} from {remote.url} failed its checksum ({size:,} bytes, expected"
                f" {remote.size:,}) and was discarded. Try again, or pass DATA_DIR."
            )


def _blocks(remote: Remote) -> Iterator[bytes]:
    try:
        with urllib.request.urlopen(remote.url, timeout=_TIMEOUT_SECONDS) as response:
            yield from iter(lambda: response.read(2**18), b"")
    except (OSError, http.client.HTTPException) as error:
        raise _NetworkError(getattr(error, "reason", error)) from None
