"""Turns Ctrl-C and SIGTERM into a request that the loop answers at a safe moment."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

from yb_jax.training.engine import hosts


class Interrupted(KeyboardInterrupt):
    """The run stopped on a signal, after saving. A sweep stops too."""

    def __init__(self, number: int) -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name}. The same command resumes.")
        self.number = number


class StopRequest:
    """A context in which the signals only set `number`. A second Ctrl-C stops at once."""

    def __init__(self, is_recalled: Callable[[], bool] = bool) -> None:
        self._number, self._is_recalled = 0, is_recalled
        self._previous: dict[int, Any] = {}

    @property
    def number(self) -> int:
        """The signal so far, or 0. A run that is recalled stops as if by Ctrl-C."""
        return self._number or signal.SIGINT * self._is_recalled()

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            self._previous = {
                n: signal.signal(n, self._note) for n in (signal.SIGINT, signal.SIGTERM)
            }
        return self

    def __exit__(self, *exception: Any) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def poll(self) -> None:
        """Raises `Interrupted` in every process if any of them has had a signal."""
        if number := hosts.largest(self.number)[0]:
            raise Interrupted(number)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self._number == number == signal.SIGINT:
            raise KeyboardInterrupt
        self._number = number
