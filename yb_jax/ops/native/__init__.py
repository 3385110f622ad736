"""Calls into the C++ kernels. Each has a definition in JAX, which is the path everywhere else."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from yb_jax.ops.platform import target


def is_available() -> bool:
    """Whether the kernels are wanted and built. Importing the layers loads nothing for that."""
    from yb_jax.ops.native import build

    return build.is_available()


def serves(*arrays: Any) -> bool:
    """Whether a kernel can take these: on a CPU, in float32, and built."""
    fit = all(array.dtype == jnp.float32 for array in jax.tree.leaves(arrays))
    return fit and target().platform == "cpu" and is_available()


def call(
    kernel: str,
    floats: Sequence[jax.Array | None],
    outputs_like: Sequence[int],
    *fixed: jax.Array,
    **attributes: Any,
) -> Sequence[jax.Array]:
    """A kernel with its gradient. It has no forward derivative and no second one.

    Args:
        floats: the arguments that have gradients. None leaves one out.
        outputs_like: for each output, the index of the argument whose shape it has.
        fixed: the arguments that have none.
    """
    arrays = [jnp.zeros(0, jnp.float32) if array is None else array for array in floats]
    given = _varying_alike([*arrays, *fixed])
    split = given[: len(arrays)], given[len(arrays) :]
    return _differentiable(kernel, tuple(outputs_like), tuple(attributes.items()), *split)


def flags(starts: jax.Array | None) -> jax.Array:
    """Where documents start, as `(batch, length)`; or the empty array that says nowhere."""
    return jnp.zeros(0, bool) if starts is None else starts.reshape(-1, starts.shape[-1])


def _varying_alike(arrays: list[jax.Array]) -> list[jax.Array]:
    """Inside `shard_map`, a foreign call needs all its arguments to vary over the same axes."""
    axes = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    missing = (tuple(frozenset().union(*axes) - own) for own in axes)
    pairs = zip(arrays, missing, strict=True)
    return [jax.lax.pcast(array, more, to="varying") if more else array for array, more in pairs]


def _foreign(name: str, like: Sequence[jax.Array], attributes: Any, *arrays: jax.Array) -> Any:
    function = jax.ffi.ffi_call(f"yb_jax_{name}", list(like), vmap_method="sequential")
    return tuple(function(*arrays, **dict(attributes)))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _differentiable(kernel: str, like: Any, attributes: Any, floats: Any, fixed: Any) -> Any:
    return _foreign(f"{kernel}_forward", [floats[n] for n in like], attributes, *floats, *fixed)


def _forward(kernel: str, like: Any, attributes: Any, floats: Any, fixed: Any) -> Any:
    return _differentiable(kernel, like, attributes, floats, fixed), (floats, fixed)


def _backward(kernel: str, like: Any, attributes: Any, inputs: Any, given: Any) -> Any:
    floats, fixed = inputs
    return [*_foreign(f"{kernel}_backward", floats, attributes, *floats, *fixed, *given)], None


_differentiable.defvjp(_forward, _backward)
