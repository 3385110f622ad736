"""Errors that the user can fix. The command line prints their message without a traceback."""

from collections.abc import Iterable


class UsageError(ValueError):
    """Bad input. The message names the cause and the fix."""


class MissingDataError(UsageError):
    """A task's files are not there."""


class NotTextError(UsageError):
    """A file that should hold text is binary."""


class RunError(RuntimeError):
    """A run could not go on. Its last checkpoint is whole."""


class DivergedError(RunError):
    """A loss or a parameter is no longer finite."""


def require_choice(kind: str, name: object, valid: Iterable[str]) -> None:
    """Raises a `UsageError` that lists the valid names unless `name` is one of them."""
    names = list(valid)
    if name not in names:
        raise UsageError(f"Unknown {kind} {name!r}. Choose from: {', '.join(names)}.")


def require_positive(**values: float) -> None:
    """Raises a `UsageError` that names the first value that is not above zero."""
    for name, value in values.items():
        if not value > 0:
            raise UsageError(f"{name} must be above 0, not {value}.")
