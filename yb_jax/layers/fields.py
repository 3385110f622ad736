"""Checks of a module's fields against their declared types, before anything is traced."""

import dataclasses
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError, require_number, require_whole

_ACCEPTED: dict[type, Any] = {
    bool: bool,
    int: numbers.Integral,
    float: numbers.Real,
    str: str,
    tuple: tuple | list,
}


def require_like_default(owner: str, module: type, name: str, value: Any) -> None:
    """For an option from a flag or a file. A user's own module may give None any meaning."""
    field = module.__dataclass_fields__[name]  # type: ignore[attr-defined]
    like = 4 if field.type == int | None else field.default
    wanted = _ACCEPTED.get(type(like), object)
    if value is not None and wanted is not str and not isinstance(value, wanted):
        raise UsageError(f"{owner}'s {name} takes a value like {like!r}, not {value!r}.")


def check_fields(module: Any, **least: int) -> None:
    """For the library's own modules. A whole number must be at least 0, or its entry in `least`."""
    if not type(module).__module__.startswith("yb_jax."):
        return
    for field in dataclasses.fields(module):
        name, value = field.name, getattr(module, field.name)
        label = {f"{type(module).__name__}'s {name}": value}
        if field.type is int or (field.type == int | None and value is not None):
            require_whole(least.get(name, 0), **label)
        elif field.type is float and not _is_real(value):
            require_number(**label)
        elif field.type in (bool, str) and not isinstance(value, _loosely(field.type)):
            raise UsageError(f"{next(iter(label))} must be a {field.type.__name__}, not {value!r}.")
        elif isinstance(field.default, tuple) and not _are_real(value):
            raise UsageError(f"{next(iter(label))} must be a list of numbers, not {value!r}.")
        elif name.endswith("dtype") and not _is_float_type(value):
            raise UsageError(f"{next(iter(label))} must be a type of floats, not {value!r}.")


def _loosely(kind: Any) -> Any:
    return str if kind is str else (numbers.Integral, np.bool_)


def _is_real(value: Any) -> bool:
    """A traced scalar counts, as a scale that a program learns or schedules."""
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def _are_real(values: Any) -> bool:
    is_list = isinstance(values, tuple | list) or getattr(values, "ndim", 0) == 1
    return is_list and all(map(_is_real, values))


def _is_float_type(value: Any) -> bool:
    try:
        return value is not None and bool(jnp.issubdtype(jnp.dtype(value), jnp.floating))
    except (TypeError, ValueError):
        return False
