"""Messages and progress that read well in a terminal, a notebook and a log file."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

_SECONDS_BETWEEN_LINES = 30
_console = Console(stderr=True)
_muted = contextvars.ContextVar("muted", default=False)
_said: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("said", default=None)
Event = dict[str, Any]
_listener: contextvars.ContextVar[Callable[[Event], None] | None] = contextvars.ContextVar(
    "listener", default=None
)


@contextlib.contextmanager
def muted(condition: bool = True) -> Iterator[None]:
    """Silences commentary, as in all but one process of a multi-host run."""
    token = _muted.set(condition or _muted.get())
    try:
        yield
    finally:
        _muted.reset(token)


@contextlib.contextmanager
def relayed(listener: Callable[[Event], None]) -> Iterator[None]:
    """Inside, commentary and progress go to `listener`, as a worker's go to its sweep."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def say(message: str) -> None:
    """Writes a line of commentary. Results go to standard output; this does not."""
    if _muted.get():
        return
    if listener := _listener.get():
        listener({"said": message})
    else:
        print(printable(message), file=sys.stdout if _console.is_jupyter else sys.stderr)


@contextlib.contextmanager
def without_repeats() -> Iterator[None]:
    """Inside, as in a sweep, `log_once` says each thing once."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)


def log_once(message: str) -> None:
    """`say`, for what every run of a sweep would say again."""
    said = _said.get()
    if _muted.get() or (said is not None and message in said):
        return
    if listener := _listener.get():
        listener({"logged once": message})
    else:
        say(message)
    if said is not None:
        said.add(message)


def printable(text: str) -> str:
    """Replaces control characters, so that a name from a file cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


class Board:
    """Lines that a terminal or a notebook redraws in place, and a log gets every half minute."""

    def __init__(self) -> None:
        self._last = time.monotonic()
        is_shown = (_console.is_terminal or _console.is_jupyter) and not _muted.get()
        self._live = (
            Live(console=_console, transient=True, redirect_stdout=False) if is_shown else None
        )

    def show(self, lines: Sequence[str], share: float | None = None) -> None:
        """`share` draws a bar. With no lines, the display ends."""
        text = printable("\n".join(lines))
        if self._live and lines:
            bar = [] if share is None else [ProgressBar(1, share, width=40)]
            self._live.update(Group(Text(text), *bar))
            self._live.start()
        elif self._live:
            self._live.stop()
        elif lines and time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES:
            self._last = time.monotonic()
            say(text)


class Progress:
    """One count with the time left, on a `Board` or for the sweep that listens."""

    def __init__(self, title: str, total: int | None, unit: str, done: int = 0) -> None:
        self._title, self._total, self._unit = title, total, unit
        self._first = self._done = done
        self._began, self._board = time.monotonic(), Board()

    def advance(self, amount: int = 1, status: str = "") -> None:
        self._done += amount
        if listener := _listener.get():
            if self._total:
                listener({"done": self._done, "total": self._total, "status": status})
            return
        count, share = f"{self._done:,} {self._unit}", None
        if self._total and self._done > self._first:
            pace = (time.monotonic() - self._began) / (self._done - self._first)
            left, share = clock(pace * (self._total - self._done)), self._done / self._total
            count = f"{self._unit} {self._done:,} of {self._total:,}, {left} left"
        self._board.show([f"  {self._title}: {count}{', ' + status if status else ''}"], share)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._board.show([])


def clock(seconds: float) -> str:
    minutes, rest = divmod(int(max(seconds, 0)), 60)
    return (
        f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
        if minutes >= 60
        else f"{minutes:02}:{rest:02}"
    )
