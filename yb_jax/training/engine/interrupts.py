"""Turns Ctrl-C, SIGTERM and a deadline into a request that the loop answers at a safe moment."""

import concurrent.futures
import contextvars
import math
import signal
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any, NoReturn, TypeVar

import jax

from yb_jax import runtime
from yb_jax.errors import OutOfTimeError, require_number
from yb_jax.training.engine import hosts

T = TypeVar("T")
OUT_OF_TIME = 75  # In place of a signal's number. It is also the exit status: "try again later".
_PREPARING = "yb-jax-preparing"
_RESERVE_SECONDS = 15


def deadline_after(minutes: float) -> float:
    """When work must stop, by the wall clock, for the command to end within `minutes`.

    The rest is for Python to start, for the checkpoints and for the report.
    """
    require_number(minutes=minutes)
    seconds = 60 * minutes
    reserve = min(seconds / 2, _RESERVE_SECONDS + seconds / 100)
    return time.time() + seconds - reserve if minutes else math.inf


def before(deadline: float, prepare: Callable[[], T]) -> T:
    """`prepare()`, unless the deadline comes first. It must write nothing that a run keeps.

    Nothing can interrupt the compiler, so a thread that is late is left to end by itself.
    """
    if math.isinf(deadline) or hosts.are_several():
        return prepare()
    settings, pool = runtime.arithmetic(), concurrent.futures.ThreadPoolExecutor(1, _PREPARING)
    device = jax.config.values["jax_default_device"]

    def as_the_caller() -> T:
        with runtime.computing_with(settings), jax.default_device(device):
            return prepare()

    future = pool.submit(contextvars.copy_context().run, as_the_caller)
    is_done = bool(concurrent.futures.wait([future], deadline - time.time()).done)
    pool.shutdown(wait=is_done)
    if not is_done:
        raise OutOfTimeError("Out of time before the first step. Give more --minutes.")
    return future.result()


def is_still_preparing() -> bool:
    """Whether `before` has left a thread behind, for which an ordinary exit would wait."""
    return any(thread.name.startswith(_PREPARING) for thread in threading.enumerate())


def stopped_by(number: int) -> NoReturn:
    raise OutOfTimeError("Out of time.") if number == OUT_OF_TIME else Interrupted(number)


class Interrupted(KeyboardInterrupt):
    """The run stopped on a signal, after saving. A sweep stops too."""

    def __init__(self, number: int) -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name}. The same command resumes.")
        self.number = number


class StopRequest:
    """A context in which the signals only set `number`. A second Ctrl-C stops at once."""

    def __init__(self, should_stop: Callable[[], bool] = bool, deadline: float = math.inf) -> None:
        self._number, self._should_stop, self._deadline = 0, should_stop, deadline
        self._previous: dict[int, Any] = {}

    @property
    def number(self) -> int:
        return self.number_within(0)

    def number_within(self, seconds: float) -> int:
        """The signal so far; `OUT_OF_TIME` if the deadline comes within `seconds`; or else 0.

        A run that is recalled stops as if by Ctrl-C.
        """
        is_late = time.time() + seconds >= self._deadline
        return self._number or OUT_OF_TIME * is_late or signal.SIGINT * self._should_stop()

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
        """Raises in every process if any of them has been asked to stop."""
        if number := hosts.largest(self.number)[0]:
            stopped_by(number)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self._number == number == signal.SIGINT:
            raise KeyboardInterrupt
        self._number = number
