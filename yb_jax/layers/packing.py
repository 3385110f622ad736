"""`segment_ids`: several documents in one row, each mixed as if it were alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError
from yb_jax.layers.guarantees import Guarantee
from yb_jax.ops.arrays import Mask, Tokens


class Packed(NamedTuple):
    """The state of a stream of documents: the mixer's own, and the id of the last token."""

    state: Any
    segment: jax.Array


def can_pack(mixer: Any) -> bool:
    return Guarantee.PACKS in getattr(mixer, "guarantees", Guarantee.NONE)


def require_packing(mixer: Any) -> None:
    if not can_pack(mixer):
        raise UsageError(
            f"{type(mixer).__name__} cannot keep packed documents apart, so it takes no"
            " segment_ids. Choose a mixer that guarantees `packs`; docs/mixers.md lists them."
        )


def checked_ids(mixer: Any, x: Tokens, segment_ids: Any) -> jax.Array | None:
    """Broadcasts the ids over the batch. A mixer that would ignore them refuses them."""
    if segment_ids is None:
        return None
    require_packing(mixer)
    ids, expected = jnp.asarray(segment_ids), x.shape[:-1]
    fits = all(m in (1, n) for m, n in zip(ids.shape[::-1], expected[::-1], strict=False))
    whole = jnp.issubdtype(ids.dtype, jnp.integer)
    if not (whole and fits and ids.shape[-1:] == expected[-1:] and ids.ndim < x.ndim):
        raise UsageError(
            f"segment_ids must be integers of shape {expected}, not {ids.dtype}{list(ids.shape)}."
        )
    ids = ids.astype(int)
    return ids if ids.shape == expected else jnp.broadcast_to(ids, expected)


def document_numbers(ids: jax.Array, before: jax.Array) -> jax.Array:
    """How often the id has changed so far, since the token `before` these."""
    return jnp.cumsum(ids != _shifted(ids, before), axis=-1)


def starts_of(numbers: jax.Array, real: Mask | None) -> Mask:
    starts = numbers != _shifted(numbers, jnp.zeros_like(numbers[..., 0]))
    return starts if real is None else starts & real


def _shifted(values: jax.Array, first: jax.Array) -> jax.Array:
    return jnp.concatenate([first[..., None], values[..., :-1]], axis=-1)
