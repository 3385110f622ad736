"""How a sweep and its running runs hear from each other: through a passing folder in the sweep's.

Every worker already shares that file system, so this needs nothing of the executor.
"""

import contextlib
import dataclasses
import json
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

from yb_jax import files
from yb_jax.console import Event

_PREFIX, _LOCK, _OPEN, _STOP = ".running-", "lock", "open", "stop"


@dataclasses.dataclass
class Line:
    """One attempt at one run. The worker appends events to `path`, and the sweep reads them."""

    path: Path
    heard: int = 0  # Bytes.

    def connect(self) -> bool:
        """Whether this worker sees the sweep's folder. It then counts as running."""
        if seen := files.appears(self.path.with_name(_OPEN)):
            self.send({})
        return seen

    def send(self, event: Event) -> None:
        with contextlib.suppress(OSError), self.path.open("a") as file:
            file.write(json.dumps(event) + "\n")

    def should_stop(self) -> bool:
        """Whether the sweep is stopping, or has ended."""
        names = files.listing(self.path.parent)
        return _STOP in names or _OPEN not in names

    def receive(self) -> list[Event]:
        try:
            with self.path.open("rb") as file:
                file.seek(self.heard)
                *whole, _ = file.read().split(b"\n")
        except FileNotFoundError:
            return []
        self.heard += sum(len(line) + 1 for line in whole)
        events = []
        for line in whole:
            with contextlib.suppress(ValueError):  # A kill can leave half a line.
                events.append(json.loads(line))
        return events


class Channel:
    """The sweep's end of all the lines."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def new_line(self) -> Line:
        return Line(self._folder / f"{uuid.uuid4().hex}.jsonl")

    def request_stop(self) -> None:
        (self._folder / _STOP).touch()


@contextlib.contextmanager
def opened(workdir: Path) -> Iterator[Channel]:
    """It first stops the runs of any sweep that was killed, which a cluster may still hold."""
    for other in workdir.glob(f"{_PREFIX}*/{_OPEN}"):
        with contextlib.suppress(OSError):
            with filelock.FileLock(other.with_name(_LOCK), timeout=0):
                other.unlink()
            shutil.rmtree(other.parent)
    folder = workdir.absolute() / (_PREFIX + uuid.uuid4().hex)
    folder.mkdir(parents=True)
    try:
        with filelock.FileLock(folder / _LOCK):
            (folder / _OPEN).touch()
            yield Channel(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
