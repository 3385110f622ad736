"""Downloads from the URLs, and against the checksums, that TensorFlow Datasets holds."""

import hashlib
import importlib.util
import os
from pathlib import Path
from typing import IO, NamedTuple

import filelock
import requests
import requests.adapters
import urllib3

from yb_jax.console import Progress
from yb_jax.errors import MissingDataError, UsageError
from yb_jax.files import private_cache

_TIMEOUT_SECONDS = 30
_RETRY = urllib3.Retry(total=6, backoff_factor=0.5, status_forcelist=(429, 500, 502, 503, 504))


class Remote(NamedTuple):
    url: str
    size: int
    sha256: str
    name: str


def remotes(dataset: str) -> list[Remote]:
    """Reads TFDS's table of files. Its builders for these sets would import TensorFlow."""
    spec = importlib.util.find_spec("tensorflow_datasets")
    if not (spec and spec.origin):
        raise MissingDataError(
            f"Downloading {dataset} needs tensorflow-datasets: pip install tensorflow-datasets. Or"
            " pass DATA_DIR."
        )
    package = Path(spec.origin).parent
    for table in (f"datasets/{dataset}/checksums.tsv", f"url_checksums/{dataset}.txt"):
        if (package / table).exists():
            rows = (line.split() for line in (package / table).read_text().splitlines() if line)
            return [Remote(url, int(size), sha256, name) for url, size, sha256, name in rows]
    raise MissingDataError(f"tensorflow-datasets lists no files for {dataset}. Pass DATA_DIR.")


def download(dataset: str) -> str:
    """Fetches whichever of a data set's files are not yet in the cache; returns their folder."""
    folder = private_cache("downloads") / dataset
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
    """What has arrived stays in a `.part` file, from which a retry or a later call goes on."""
    part, retry = path.with_name(path.name + ".part"), _RETRY
    with part.open("ab") as file, Progress(remote.name, remote.size, "B", file.tell()) as progress:
        while (before := file.tell()) < remote.size:
            try:
                if _continue(remote, file, progress):
                    break
                cause: object = "the connection closed"
            except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError) as error:
                cause = type(error).__name__
            try:
                retry = (_RETRY if file.tell() > before else retry).increment()
            except urllib3.exceptions.MaxRetryError:
                raise _NetworkError(
                    f"the transfer was cut at {file.tell():,} of {remote.size:,} bytes: {cause};"
                    " the same command resumes it"
                ) from None
            retry.sleep()
        file.flush()
        os.fsync(file.fileno())
    with part.open("rb") as whole:
        digest, size = hashlib.file_digest(whole, "sha256").hexdigest(), whole.tell()
    if digest != remote.sha256:
        part.unlink()
        raise UsageError(
            f"{remote.name} from {remote.url} arrived whole but failed its checksum ({size:,}"
            f" bytes, expected {remote.size:,}), and was discarded. Try again, or pass DATA_DIR."
        )
    part.replace(path)


def _continue(remote: Remote, file: IO[bytes], progress: Progress) -> bool:
    """Appends what the server sends. True if that was all it announced."""
    headers = {"Accept-Encoding": "identity"} | (
        {"Range": f"bytes={file.tell()}-"} if file.tell() else {}
    )
    with requests.Session() as session:
        for scheme in ("http://", "https://"):
            session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=_RETRY))
        try:
            response = session.get(
                remote.url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS
            )
            if response.status_code == requests.codes.range_not_satisfiable:
                return True  # The server's file is no longer than what is here.
            response.raise_for_status()
        except requests.RequestException as error:
            status = getattr(error.response, "status_code", None)
            raise _NetworkError(f"HTTP {status}" if status else type(error).__name__) from None
        # A server that ignores the range sends the start again.
        skip = 0 if response.status_code == requests.codes.partial_content else file.tell()
        for block in response.iter_content(2**14):
            progress.advance(file.write(block[skip:]))
            skip = max(0, skip - len(block))
            if file.tell() > remote.size:
                return True
        return "Content-Length" in response.headers or file.tell() == remote.size
