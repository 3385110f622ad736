"""Messages and progress that read well in a terminal, a notebook and a log file."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 30
_muted = contextvars.ContextVar("muted", default=False)
_said: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("said", default=None)


@contextlib.contextmanager
def muted(condition: bool = True) -> Iterator[None]:
    """Silences commentary, as in all but one process of a multi-host run."""
    token = _muted.set(condition or _muted.get())
    try:
        yield
    finally:
        _muted.reset(token)


def say(message: str) -> None:
    """Writes a line of commentary. Results go to standard output; this does not."""
    if not _muted.get():
        tqdm.write(printable(message), file=sys.stdout if _in_notebook() else sys.stderr)


@contextlib.contextmanager
def without_repeats() -> Iterator[None]:
    """Inside, as in a sweep, `remark` says each thing once."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)


def remark(message: str) -> None:
    """`say`, for what every run of a sweep would say again."""
    said = _said.get()
    if not _muted.get() and (said is None or message not in said):
        say(message)
        if said is not None:
            said.add(message)


def printable(text: str) -> str:
    """Replaces control characters, so that a name from a file cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


class Progress:
    """A bar with the time left on a terminal; elsewhere, a plain line every half minute."""

    def __init__(self, title: str, total: int | None, unit: str, done: int = 0) -> None:
        self._title, self._total, self._unit = title, total, unit
        self._first = self._done = done
        self._began = self._last_line = time.monotonic()
        self._bar = None
        if sys.stderr.isatty() and not _muted.get():
            self._bar = tqdm(
                desc=title,
                total=total,
                initial=done,
                unit=unit,
                unit_scale=unit == "B",
                leave=False,
            )

    def advance(self, amount: int = 1, status: str = "") -> None:
        self._done += amount
        now = time.monotonic()
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(amount)
        elif now - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = now
            count = f"{self._done:,} {self._unit}"
            if self._total and self._done > self._first:
                pace = (now - self._began) / (self._done - self._first)
                left = clock(pace * (self._total - self._done))
                count = f"{self._unit} {self._done:,} of {self._total:,}, {left} left"
            say(f"  {self._title}: {count}{', ' + status if status else ''}")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._bar is not None:
            self._bar.close()


def clock(seconds: float) -> str:
    return tqdm.format_interval(max(seconds, 0))


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules
