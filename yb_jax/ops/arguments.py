"""What makes a public function of `ops` refuse bad arguments in words."""

import functools
import inspect
import numbers
import reprlib
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ParamSpec, TypeVar, get_args, get_origin

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError, require_whole

P = ParamSpec("P")
T = TypeVar("T")
_MISFITS = (TypeError, ValueError, IndexError, ZeroDivisionError, AttributeError, AssertionError)


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """Checks arrays and whole numbers against their annotations, and names shapes that misfit.

    These functions are pure, so JAX's complaint about a shape can only be about their arguments.
    """
    signature, name = inspect.signature(function), function.__name__

    @functools.wraps(function)
    def checking(*arguments: P.args, **named: P.kwargs) -> T:
        bound = signature.bind(*arguments, **named)
        for key, value in bound.arguments.items():
            bound.arguments[key] = _fitted(
                f"{name}'s {key}", signature.parameters[key].annotation, value
            )
        try:
            return function(*bound.args, **bound.kwargs)
        except (UsageError, jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            raise  # JAX's own errors are about tracing, and say what to do.
        except _MISFITS as error:
            given = ", ".join(f"{key}={_shown(value)}" for key, value in bound.arguments.items())
            cause = str(error).partition("\n")[0].rstrip(".")
            raise UsageError(f"{name} cannot take {given}: {cause}. See its docstring.") from error

    return checking


def as_array(name: str, value: Any) -> jax.Array:
    try:
        return jnp.asarray(value)
    except (TypeError, ValueError):
        raise UsageError(f"{name} must be an array of numbers, not {_shown(value)}.") from None


def _fitted(name: str, annotation: Any, value: Any) -> Any:
    options = (
        (annotation,)
        if get_origin(annotation) is Annotated
        else get_args(annotation) or (annotation,)
    )
    kinds = {
        get_args(option)[0] if get_origin(option) is Annotated else option for option in options
    }
    if value is None and type(None) in kinds:
        return value
    if kinds <= {int, type(None)} and get_origin(annotation) is not tuple:
        if not isinstance(value, jax.core.Tracer) and not jax.export.is_symbolic_dim(value):
            require_whole(int(name.endswith(" length")), **{name: value})
    elif (
        jax.Array in kinds
        and kinds <= {jax.Array, int, float, type(None)}
        and get_origin(annotation) is not Sequence
    ):
        if isinstance(value, jax.Array | numbers.Number):
            return value
        return (
            value
            if isinstance(value, np.ndarray) and value.dtype.kind not in "OSU"
            else as_array(name, value)
        )
    return value


def _shown(value: Any) -> str:
    return f"{value.dtype}{list(value.shape)}" if hasattr(value, "dtype") else reprlib.repr(value)
