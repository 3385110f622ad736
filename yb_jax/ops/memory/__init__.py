"""A matrix that tokens write to under their keys: the keyed sweep, the delta rule and Mamba-2.

For each token, with key `k`, value `v`, query `q`, log decay `g`, rate `b` and scale `c`:

    S = exp(g) S        u = b (c v - S^T k)        S = S + k u^T        output = S^T q

Without a rate, `u = c v`. Without a query, the output is `c u - v`. The decay is one number, or
one for each key channel, which is a row of `S`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError, require_choice
from yb_jax.ops import native as kernels
from yb_jax.ops.documents import ends_of, oriented
from yb_jax.ops.memory.chunks import in_chunks
from yb_jax.ops.memory.reference import Writes, token_by_token
from yb_jax.ops.platform import target
from yb_jax.ops.products import Products

__all__ = ["Read", "Writes", "write_and_read"]
Read = tuple[jax.Array, jax.Array]


def write_and_read(
    writes: Writes,
    state: jax.Array,
    *,
    starts: jax.Array | None = None,
    backward: int = 0,
    backend: str = "jax",
    precision: Any = None,
    chunk: int = 0,
) -> Read:
    """The outputs, shaped like the values, and the final state, both in at least float32.

    Args:
        writes: arrays `(..., length, heads, size)`. Heads may share keys and queries in groups.
        state: `(..., heads, key_size, value_size)`.
        starts: `(..., length)`, true where a document begins, and so meets an empty state.
        backward: how many of the last heads run from the end.
        backend: `jax`; `native` for the CPU kernel, where that serves; or the `reference` loop.
        precision: of the matmuls in `jax`, which take 16 bits if the values have them; or else
            the `Products` that they are.
        chunk: how many tokens `jax` takes at once; 0 for what suits the platform.
    """
    require_choice("backend", backend, _BACKENDS)
    _require_fit(writes, state, starts, backward)
    is_given = isinstance(precision, Products)
    times = precision if is_given else Products.usual(jnp.result_type(writes.value, 1.0), precision)
    dtype = jnp.result_type(state, *jax.tree.leaves(writes), jnp.float32)
    writes, state = jax.tree.map(lambda a: jnp.asarray(a, dtype), (writes, state))
    return _BACKENDS[backend](writes, state, starts, backward, chunk, times)


def _require_fit(writes: Writes, state: jax.Array, starts: Any, backward: int) -> None:
    if min(writes.key.ndim, writes.value.ndim) < 3 or 0 in (
        *writes.key.shape[-3:],
        *writes.value.shape[-2:],
    ):
        raise UsageError(
            "write_and_read takes keys and values (..., length, heads, size), not"
            f" {writes.key.shape} and {writes.value.shape}."
        )
    (*tokens, heads, size), (groups, keys) = writes.value.shape, writes.key.shape[-2:]
    wanted = {
        **{name: [(*tokens, groups, keys)] for name in ("key", "query")},
        **{name: [(*tokens, heads, 1)] for name in ("rate", "scale")},
        "log_decay": [(*tokens, heads, 1), (*tokens, heads, keys)],
        "state": [(*tokens[:-1], heads, keys, size)],
        "starts": [tuple(tokens)],
    }
    given = {**writes._asdict(), "state": state, "starts": starts}
    for name, shapes in wanted.items():
        if given[name] is not None and given[name].shape not in shapes:
            raise UsageError(
                f"With values {writes.value.shape}, write_and_read needs a {name} of the shape"
                f" {' or '.join(map(str, shapes))}, not {given[name].shape}."
            )
    if heads % groups or not 0 <= backward <= heads or backward * groups % heads:
        raise UsageError(
            f"{heads} heads, {backward} of them backward, cannot share {groups} keys in groups"
            " that each run one way."
        )


def _by_loop(writes: Writes, state: jax.Array, starts: Any, backward: int, *_: Any) -> Read:
    return _head_by_head(token_by_token, writes, state, starts, backward)


def _by_chunks(
    writes: Writes, state: jax.Array, starts: Any, backward: int, chunk: int, times: Products
) -> Read:
    chunk = chunk or target().memory_chunk(
        state.shape[-2], state.shape[-1], writes.rate is not None
    )
    if 1 in (chunk, writes.value.shape[-3]):
        return _by_loop(writes, state, starts, backward)
    run = functools.partial(in_chunks, chunk=chunk, times=times)
    return _head_by_head(run, writes, state, starts, backward)


def _head_by_head(run: Any, writes: Writes, state: jax.Array, starts: Any, backward: int) -> Read:
    (length, heads, value_size), groups = writes.value.shape[-3:], writes.key.shape[-2]

    def regrouped(a: jax.Array) -> jax.Array:
        """Heads as `(groups, heads of a group)`, less any axis of size one, which slows a CPU."""
        sizes = (groups, a.shape[-3] // groups)
        kept = (
            size for size, most in zip(sizes, (groups, heads // groups), strict=True) if most > 1
        )
        return a.reshape(*a.shape[:-3], *kept, *a.shape[-2:])

    def by_head(a: jax.Array) -> jax.Array:
        """`(..., length, size)` for each head, in that head's own order."""
        return regrouped(
            oriented(a, backward * a.shape[-2] // heads, token_axis=-3).swapaxes(-2, -3)
        )

    value, scale = writes.value, 1 if writes.scale is None else writes.scale
    tokens, fresh = jax.tree.map(by_head, writes._replace(value=scale * value, scale=None)), None
    if starts is not None:  # The same for the heads of a group, which run in one direction.
        turned = backward * groups // heads
        ways = [starts] * (groups - turned) + [ends_of(starts)] * turned
        fresh = by_head(jnp.stack(ways, axis=-1)[..., None])
    read, memory = run(tokens, regrouped(state), fresh)
    read = read.reshape(*state.shape[:-3], heads, length, value_size).swapaxes(-2, -3)
    read = oriented(read, backward, token_axis=-3)
    return scale * read - value if writes.query is None else read, memory.reshape(state.shape)


def _by_kernel(writes: Writes, state: jax.Array, starts: Any, backward: int, *how: Any) -> Read:
    if not kernels.serves(writes, state):
        return _by_chunks(writes, state, starts, backward, *how)
    batch = math.prod(state.shape[:-3])
    floats = jax.tree.map(lambda a: a.reshape(batch, *a.shape[-3:]), (*writes, state))
    read, last = kernels.call(
        "memory", floats, (1, 6), kernels.flags(starts), backward=np.int64(backward)
    )
    return read.reshape(writes.value.shape), last.reshape(state.shape)


_BACKENDS: dict[str, Callable[..., Read]] = {
    "jax": _by_chunks,
    "native": _by_kernel,
    "reference": _by_loop,
}
