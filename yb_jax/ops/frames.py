"""Frames: orthogonal matrices that each token turns by reflections, and then leaves through.

    R = (I - 2 k k^T / |k|^2) R, for each of the token's mirrors k        y = R^T x

The matrices are tiny, so heads come last, where they fill the lanes of a vector, and products are
written out as sums. No matmul's precision touches them.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_choice
from yb_jax.ops import native
from yb_jax.ops.arrays import Mask, align
from yb_jax.ops.platform import target

Turned = tuple[jax.Array, jax.Array]
SHORTEST = 1e-12  # A mirror whose squared length is no more reflects nothing.
_STRETCH = 256  # Tokens between two corrections of rounding.


def through_frames(
    mirrors: jax.Array,
    x: jax.Array,
    state: jax.Array,
    starts: Mask | None = None,
    backend: str = "jax",
) -> Turned:
    """The outputs, like `x`, and the final frames, which rounding never takes far from orthogonal.

    Args:
        mirrors: `(..., length, count, wires, heads)`, of any length.
        x: `(..., length, wires, heads)`.
        state: `(..., wires, wires, heads)`, orthogonal.
        starts: `(..., length)`, true where a document begins, and so meets the identity.
        backend: `jax`, which on an accelerator is parallel over the length; `native` for the CPU
            kernel, where that serves; or the `reference` loop.
    """
    require_choice("backend", backend, _BACKENDS)
    fitting = (
        (*mirrors.shape[:-3], *mirrors.shape[-2:]),
        (*x.shape[:-3], *x.shape[-2:-1], *x.shape[-2:]),
    )
    if (
        x.ndim < 3
        or (x.shape, state.shape) != fitting
        or (starts is not None and starts.shape != x.shape[:-2])
    ):
        raise UsageError(
            f"Mirrors {mirrors.shape} need tokens {fitting[0]}, a state {fitting[1]} and a start"
            f" for each token, not {x.shape} and {state.shape}."
        )
    dtype = jnp.result_type(mirrors, x, state, jnp.float32)
    return _BACKENDS[backend](*(jnp.asarray(a, dtype) for a in (mirrors, x, state)), starts)


def identity(batch_shape: tuple[int, ...], wires: int, heads: int, dtype: Any) -> jax.Array:
    return jnp.broadcast_to(
        jnp.eye(wires, dtype=dtype)[..., None], (*batch_shape, wires, wires, heads)
    )


def over_wires(x: jax.Array, axis: int = -2) -> jax.Array:
    """The sum over a short axis. As slices, it fuses with its neighbours, where `sum` would not."""
    first, *rest = jnp.unstack(x, axis=axis)
    return sum(rest, first)


def _reflected(frame: jax.Array, mirrors: jax.Array) -> jax.Array:
    for mirror in jnp.unstack(mirrors, axis=-3):
        square = over_wires(jnp.square(mirror))[..., None, :]
        is_void = square <= SHORTEST
        weight = jnp.where(is_void, 0, 2 / jnp.where(is_void, 1, square)) * mirror
        frame -= weight[..., None, :] * _read(frame, mirror)[..., None, :, :]
    return frame


def _read(frame: jax.Array, x: jax.Array) -> jax.Array:
    return over_wires(frame * x[..., None, :], -3)


def _product(first: jax.Array, second: jax.Array) -> jax.Array:
    return over_wires(first[..., None, :] * second[..., None, :, :, :], -3)


def _eye(like: jax.Array) -> jax.Array:
    return align(jnp.eye(like.shape[-2], dtype=like.dtype)[..., None], like)


def _in_turn(state: jax.Array, mirrors: jax.Array, x: jax.Array, fresh: Any) -> Turned:
    """Here and below, the length is the first axis."""

    def advance(frame: jax.Array, token: Any) -> Turned:
        mirrors, x, fresh = token
        frame = _reflected(
            frame if fresh is None else jnp.where(fresh, _eye(frame), frame), mirrors
        )
        return frame, _read(frame, x)

    return jax.lax.scan(advance, state, (mirrors, x, fresh))


def _by_halves(state: jax.Array, mirrors: jax.Array, x: jax.Array, fresh: Any) -> Turned:
    def join(first: Any, second: Any) -> Any:
        turned = _product(second[0], first[0])
        if fresh is None:
            return turned, None
        return jnp.where(second[1], second[0], turned), first[1] | second[1]

    turns = _reflected(_eye(state[None]), mirrors)
    frames, _ = join((state[None], False), jax.lax.associative_scan(join, (turns, fresh)))
    return frames[-1], _read(frames, x)


def _in_stretches(
    run: Any, mirrors: jax.Array, x: jax.Array, state: jax.Array, starts: Any
) -> Turned:
    axis, length = x.ndim - 3, x.shape[-3]
    count = -(-length // _STRETCH)
    size = -(-length // count)

    def split(a: jax.Array) -> jax.Array:  # A mirror of zeros leaves the frame alone.
        a = jnp.pad(
            jnp.moveaxis(a, axis, 0), [(0, count * size - length)] + [(0, 0)] * (a.ndim - 1)
        )
        return a.reshape(count, size, *a.shape[1:])

    def advance(frame: jax.Array, tokens: Any) -> Turned:
        frame, y = run(frame, *tokens)
        fixed = jax.lax.stop_gradient(frame)  # One step of Newton and Schulz takes rounding away.
        error = _product(fixed.swapaxes(-3, -2), fixed) - _eye(fixed)
        return frame - _product(fixed, error) / 2, y

    fresh = None if starts is None else starts[..., None, None, None]
    state, y = jax.lax.scan(advance, state, jax.tree.map(split, (mirrors, x, fresh)))
    return jnp.moveaxis(y.reshape(count * size, *y.shape[2:])[:length], 0, axis), state


def _by_loop(*arguments: Any) -> Turned:
    return _in_stretches(_in_turn, *arguments)


def _in_jax(*arguments: Any) -> Turned:
    return _in_stretches(_in_turn if target().platform == "cpu" else _by_halves, *arguments)


def _by_kernel(mirrors: jax.Array, x: jax.Array, state: jax.Array, starts: Any) -> Turned:
    if not native.serves(mirrors, x, state):
        return _in_jax(mirrors, x, state, starts)
    batch = x.shape[:-3]
    floats = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in (mirrors, x, state)]
    y, last = native.call("frame", floats, (1, 2), native.flags(starts))
    return y.reshape(x.shape), last.reshape(state.shape)


_BACKENDS: dict[str, Callable[..., Turned]] = {
    "jax": _in_jax,
    "native": _by_kernel,
    "reference": _by_loop,
}
