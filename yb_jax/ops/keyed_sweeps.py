"""The keyed sweep: lossless mixing in which each token's key sets the gate that it passes."""

from typing import Any

import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError
from yb_jax.ops import native
from yb_jax.ops.memory import Writes, write_and_read
from yb_jax.ops.pointwise import unit_length
from yb_jax.ops.products import Products

Swept = tuple[jax.Array, jax.Array]


def keyed_sweep(
    key: jax.Array, value: jax.Array, state: jax.Array | None = None, *, backend: str = "jax"
) -> Swept:
    """Rotates each value with the state's component along its key, where `|k| = tan(angle / 2)`.

        u = (v - S^T k) / (1 + |k|^2)        S = S + 2 k u^T        y = 2 u - v

    For any keys, `|y|^2 + |final S|^2 = |v|^2 + |S|^2`. From an empty state, sweeps whose keys
    differ by one overall factor commute. A key of length 1 swaps the value with what was stored:

    >>> key, value = jnp.array([[1.0, 0], [0, 1], [1, 0]]), jnp.array([[5.0], [7.0], [0.0]])
    >>> (-keyed_sweep(key, value)[0]).round(3).ravel().tolist()[2]
    5.0

    Args:
        key: `(..., length, key_size)`, of any magnitude.
        value: `(..., length, value_size)`.
        state: `(..., key_size, value_size)`; zero by default.
        backend: `jax`, or `native` for the CPU kernel, which has only first derivatives in reverse.

    Returns:
        The outputs, like `value`, and the final state, in at least float32.
    """
    if value.ndim < 2 or key.shape[:-1] != value.shape[:-1] or not key.size * value.size:
        raise UsageError(
            "keyed_sweep takes a key (..., length, key_size) and a value (..., length, value_size),"
            f" with no empty axis, not {key.shape} and {value.shape}."
        )
    shape = (*key.shape[:-2], key.shape[-1], value.shape[-1])
    if state is not None and state.shape != shape:
        raise UsageError(f"These keys and values need a state of shape {shape}, not {state.shape}.")
    dtype = jnp.result_type(key, value, jnp.float32, *(() if state is None else (state,)))
    k, v = jnp.asarray(key, dtype), jnp.asarray(value, dtype)
    empty = jnp.zeros_like(k[..., 0, :, None] * v[..., 0, None, :])  # Sharded as the batch is.
    # Dividing by the largest entry first keeps the squares of a huge key finite.
    shrink = 1 / jax.lax.stop_gradient(jnp.clip(jnp.abs(k).max(-1, keepdims=True), 1, 1e30))
    k *= shrink
    scale = jax.lax.rsqrt(shrink**2 + jnp.square(k).sum(-1, keepdims=True))
    sine, cosine, v = (a[..., None, :] for a in (k * scale, shrink * scale, v))  # One head.
    before = (empty + (0 if state is None else state))[..., None, :, :]
    y, state = sweep_by_angle(
        sine, cosine, v, before, backend=backend, precision=Products.guarded()
    )
    y, state = y[..., 0, :], state[..., 0, :, :]
    return y.astype(value.dtype) if jnp.issubdtype(value.dtype, jnp.floating) else y, state


def half_angles(direction: jax.Array, length: jax.Array, backend: str = "jax") -> Swept:
    """The `sine` and `cosine` of `sweep_by_angle`, for keys of these directions and lengths."""
    if native.is_chosen(backend, direction, length):
        rows = [a.reshape(-1, a.shape[-1]) for a in (direction, length)]
        sine, cosine = native.call("angles", rows, (0, 1))
        return sine.reshape(direction.shape), cosine.reshape(length.shape)
    key = unit_length(direction) * length
    # From the key itself, so that energy is conserved where a direction is too short to norm.
    cosine = jax.lax.rsqrt(1 + jnp.square(key).sum(-1, keepdims=True))
    return key * cosine, cosine


def sweep_by_angle(
    sine: jax.Array, cosine: jax.Array, value: jax.Array, state: jax.Array, **how: Any
) -> Swept:
    """The sweep from the half angle: `sine = k cosine` and `cosine = (1 + |k|^2)^-1/2`.

    In these terms nothing grows with the key, and the sweep is a delta rule at the rate 2. The
    shapes and `how` are those of `write_and_read`.
    """
    writes = Writes(sine, value, rate=jnp.full_like(cosine, 2), scale=cosine)
    return write_and_read(writes, state, **how)
