"""The precision of matmuls, and float64 on request, without switching the whole program."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

from yb_jax.errors import require_choice

# A TPU's default matmul is wrong in the third digit, which no orthogonal map survives.
EXACT = jax.lax.Precision.HIGHEST
_NAMES = ("default", "high", "highest", "bfloat16", "tensorfloat32", "float32")
_asked: contextvars.ContextVar[Any] = contextvars.ContextVar("precision", default=EXACT)


def exact() -> Any:
    """The precision of a matmul that a guarantee rests on: the highest, unless the user chose."""
    return _asked.get()


@contextlib.contextmanager
def matmuls_at(precision: Any) -> Iterator[None]:
    """Every matmul traced inside has this precision. None leaves each to its own default."""
    if precision is None:
        yield
        return
    name = precision.name.lower() if isinstance(precision, jax.lax.Precision) else precision
    require_choice("precision", name, _NAMES)
    token = _asked.set(jax.lax.Precision(name))
    try:
        with jax.default_matmul_precision(name):
            yield
    finally:
        _asked.reset(token)


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Inside, this thread computes in 64 bits, and on the CPU, since a TPU has no complex128.

    The algebra follows the precision in force, so its identities hold to 1e-12 here and to about
    1e-5 outside. Build the operators inside too.
    """
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield
