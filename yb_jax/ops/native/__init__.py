"""Calls into the C++ kernels. Each has a definition in JAX, which is the path everywhere else."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from yb_jax.errors import UsageError, require_choice
from yb_jax.ops.platform import target


def is_available() -> bool:
    """Whether the kernels are wanted and built. Importing the layers loads nothing for that."""
    from yb_jax.ops.native import build

    return build.is_available()


def serves(*arrays: Any) -> bool:
    """Whether a kernel can take these: on a CPU, in float32, whole on their device, and built.

    XLA cannot split a foreign call, and would gather a sharded batch onto every device.
    """
    leaves = jax.tree.leaves(arrays)
    fit = all(array.dtype == jnp.float32 and _is_whole(array) for array in leaves)
    return fit and target().platform == "cpu" and is_available()


def is_chosen(backend: str, *arrays: Any) -> bool:
    """For an op whose back ends are `jax`, and `native` where that serves."""
    require_choice("backend", backend, ("jax", "native"))
    return backend == "native" and serves(*arrays)


def _is_whole(array: Any) -> bool:
    meshes = jax.typeof(array).sharding.mesh, jax.sharding.get_abstract_mesh()
    split = any(m.shape[axis] > 1 for m in meshes for axis in (*m.auto_axes, *m.explicit_axes))
    return not split and all(isinstance(size, int) and size for size in array.shape)


def call(
    kernel: str,
    floats: Sequence[jax.Array | None],
    outputs_like: Sequence[int],
    *fixed: jax.Array,
    remembers: bool = False,
    **attributes: Any,
) -> Sequence[jax.Array]:
    """A kernel with its gradient. It has no forward derivative and no second one.

    Args:
        floats: the arguments that have gradients. None leaves one out.
        outputs_like: for each output, the index of the argument whose shape it has.
        fixed: the arguments that have none.
        remembers: the forward kernel also gives a number for each row of its first output, and the
            backward one takes all of its results after `fixed`.
    """
    arrays = [jnp.zeros(0, jnp.float32) if array is None else array for array in floats]
    given = _varying_alike([*arrays, *fixed])
    split = list(_reverse_only(*given[: len(arrays)])), given[len(arrays) :]
    try:
        return _differentiable(
            _Kernel(kernel, tuple(outputs_like), tuple(attributes.items()), remembers), *split
        )
    except TypeError:  # Under vmap, JAX refuses forward mode before `_tangents` can.
        return _refuse()


def flags(marks: jax.Array | None) -> jax.Array:
    """A mark on each token, as `(batch, length)`; or the empty array that stands for None."""
    return jnp.zeros(0, bool) if marks is None else marks.reshape(-1, marks.shape[-1])


def _varying_alike(arrays: list[jax.Array]) -> list[jax.Array]:
    """Inside `shard_map`, a foreign call needs all its arguments to vary over the same axes."""
    axes = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    missing = (tuple(frozenset().union(*axes) - own) for own in axes)
    pairs = zip(arrays, missing, strict=True)
    return [jax.lax.pcast(array, more, to="varying") if more else array for array, more in pairs]


def _refuse(*_: Any, **__: Any) -> Any:
    raise UsageError(
        "The native kernels have only first derivatives, in reverse mode. For jvp or a second"
        ' derivative, use backend="jax".'
    )


# The identity on tangents, which reverse mode transposes away. Only forward mode would run it.
_tangents = Primitive("reverse_only")
_tangents.multiple_results = True
_tangents.def_impl(_refuse)
_tangents.def_abstract_eval(lambda *tangents: tangents)
mlir.register_lowering(_tangents, _refuse)
batching.primitive_batchers[_tangents] = lambda tangents, axes: (_tangents.bind(*tangents), axes)
ad.primitive_transposes[_tangents] = lambda cotangents, *tangents: [
    c if ad.is_undefined_primal(t) else None for c, t in zip(cotangents, tangents, strict=True)
]


@jax.custom_jvp
def _reverse_only(*arrays: jax.Array) -> tuple[jax.Array, ...]:
    return arrays


_reverse_only.defjvp(lambda arrays, tangents: (arrays, tuple(_tangents.bind(*tangents))))


class _Kernel(NamedTuple):
    name: str
    outputs_like: tuple[int, ...]
    attributes: tuple[tuple[str, Any], ...]
    remembers: bool


def _foreign(kernel: _Kernel, way: str, like: Sequence[jax.Array], *arrays: jax.Array) -> Any:
    function = jax.ffi.ffi_call(f"yb_jax_{kernel.name}_{way}", list(like), vmap_method="sequential")
    called = jax.custom_jvp(lambda *given: tuple(function(*given, **dict(kernel.attributes))))
    called.defjvp(_refuse)
    return called(*arrays)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _differentiable(kernel: _Kernel, floats: Any, fixed: Any) -> Any:
    return _forward(kernel, floats, fixed)[0]


def _forward(kernel: _Kernel, floats: Any, fixed: Any) -> Any:
    like = [floats[n] for n in kernel.outputs_like]
    notes = [like[0][..., 0]] if kernel.remembers else []
    results = _foreign(kernel, "forward", like + notes, *floats, *fixed)
    return results[: len(like)], (floats, fixed, results if notes else ())


def _backward(kernel: _Kernel, kept: Any, given: Any) -> Any:
    floats, fixed, results = kept
    return [*_foreign(kernel, "backward", floats, *floats, *fixed, *results, *given)], None


_differentiable.defvjp(_forward, _backward)
