"""What a block does to each token between two norms: in plain JAX, and in one C++ kernel.

Once its statistics are known, a batch norm too acts on one token at a time. So the kernel takes a
tile of tokens through a norm and a whole residual branch without leaving the cache.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from yb_jax.ops import native
from yb_jax.ops.arrays import Mask, Tokens, align, widen
from yb_jax.ops.cpu import flat_dot, without_lone_batch
from yb_jax.ops.pointwise import affine, normalize

_MOST_WEIGHTS = 2**15  # In one matrix. XLA multiplies larger ones as fast, and on several cores.


class Norm(NamedTuple):
    """`(x - mean) * scale + bias` for each channel. With no `mean`, it is layer norm."""

    mean: jax.Array | None
    scale: jax.Array
    bias: jax.Array


class Linear(NamedTuple):
    """`x @ kernel + bias`, in the dtype of `x`."""

    kernel: jax.Array
    bias: jax.Array

    def __call__(self, x: Tokens) -> Tokens:
        return flat_dot(x, self.kernel.astype(x.dtype)) + align(self.bias.astype(x.dtype), x)


def normed(x: Tokens, norm: Norm | None, backend: str = "jax") -> Tokens:
    """`x` after the norm, if there is one."""
    if norm is None:
        return x
    if native.is_chosen(backend, x, norm):
        return _natively(x, norm)
    mean, scale, bias = norm
    if mean is None:
        return without_lone_batch(lambda h: affine(normalize(h), scale, bias).astype(x.dtype), x)
    return affine(widen(x) - align(mean, x), scale, bias).astype(x.dtype)


def is_fused(backend: str, x: Tokens, norm: Norm | None, into: Linear) -> bool:
    """Whether the kernel takes a branch that begins with this norm and this matrix."""
    is_small = norm is not None and into.kernel.size <= _MOST_WEIGHTS
    return is_small and native.is_chosen(backend, x, norm, into)


def fused_gate(x: Tokens, norm: Any, mixed: Tokens, gate: Linear) -> Tokens:
    """`x + mixed * silu(gate(norm(x)))`."""
    return _natively(x, norm, mixed.reshape(-1, x.shape[-1]), *gate)


def fused_mlp(x: Tokens, norm: Any, into: Linear, out: Linear) -> Tokens:
    """`x + out(gelu(into(norm(x))))`."""
    return _natively(x, norm, None, *into, *out)


def _natively(x: Tokens, norm: Norm, *branch: jax.Array | None) -> Tokens:
    arrays = (x.reshape(-1, x.shape[-1]), *norm, *branch, *[None] * (5 - len(branch)))
    return native.call("block", arrays, (0,))[0].reshape(x.shape)


def batch_moments(
    x: Tokens, mask: Mask | None, axis_name: str | None, backend: str = "jax"
) -> tuple[jax.Array, jax.Array]:
    """Each channel's mean and variance over the real tokens, of all devices along `axis_name`."""
    rows = widen(x).reshape(-1, x.shape[-1]) if native.is_chosen(backend, x) else widen(x)
    sums = _native_sums if native.is_chosen(backend, x) else _sums
    shown = None if mask is None else mask.reshape(rows.shape[:-1])

    def total(parts: Any) -> Any:
        return parts if axis_name is None else jax.lax.psum(parts, axis_name)

    real = math.prod(x.shape[:-1]) if mask is None else mask.sum()
    count, first = total((real, sums(rows, jnp.zeros(x.shape[-1], rows.dtype), shown)[0]))
    count = jnp.maximum(count, 1)
    # Squares about zero would cancel where the mean is far larger than the deviation.
    centre = jax.lax.stop_gradient(first / count)
    offset, square = (part / count for part in total(sums(rows, centre, shown)))
    return centre + offset, square - jnp.square(offset)


def _sums(x: Tokens, centre: jax.Array, mask: Mask | None) -> tuple[jax.Array, jax.Array]:
    """Of `x - centre` and of its square, over the real tokens."""
    centred, axes = x - align(centre, x), tuple(range(x.ndim - 1))
    centred = centred if mask is None else jnp.where(mask[..., None], centred, 0)
    return centred.sum(axes), jnp.square(centred).sum(axes)


@jax.custom_jvp
def _native_sums(x: jax.Array, centre: jax.Array, mask: Mask | None) -> tuple[jax.Array, ...]:
    shown = jnp.zeros(0, bool) if mask is None else mask
    return tuple(native.call("moments", (x, centre), (1, 1), shown))


@_native_sums.defjvp
def _native_sums_jvp(primals: Any, tangents: Any) -> Any:
    """Transposed, this has no sum, and XLA joins it to the other terms of the gradient."""
    (x, centre, mask), dx = primals, tangents[0]
    return _native_sums(*primals), jax.jvp(lambda h: _sums(h, centre, mask), (x,), (dx,))[1]
