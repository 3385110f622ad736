"""Sampling from a `TokenModel`, token by token."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import RunError, UsageError, require_number, require_whole
from yb_jax.layers.base import FILTERS_IN, FILTERS_OUT
from yb_jax.models.token_model import State, TokenModel
from yb_jax.models.tokens import checked_tokens
from yb_jax.ops.arrays import take_tokens

_CHUNK = 64  # Prompts are read in chunks of one size, so that any prompt uses one program.


def sample(
    model: TokenModel,
    variables: Any,
    prompts: Sequence[Sequence[int]],
    length: int,
    temperature: float = 1.0,
    top_k: int = 0,
    seed: int | Sequence[int] = 0,
) -> Iterator[np.ndarray]:
    """Yields `length` arrays, each with the next token of every prompt.

    A prompt is continued as it would be alone, whatever else is in the batch.

    Args:
        model, variables: a model that streams, and what its `apply` takes.
        prompts: lists of one or more tokens, of any lengths.
        length: how many tokens to add.
        temperature: divides the logits. With 0, the most likely token is taken.
        top_k: sample among only this many of the most likely tokens; 0 for all.
        seed: one for all prompts, or one for each. Equal prompts need different seeds to differ.
    """
    if not getattr(model, "vocab_size", None) or not hasattr(model, "stream"):
        raise UsageError("sample takes a TokenModel that has a vocab_size.")
    rows = (
        [checked_tokens(p, model.vocab_size or 0) for p in prompts]
        if isinstance(prompts, Iterable)
        else []
    )
    if not rows or not all(map(len, rows)):
        raise UsageError("Give one or more prompts, each of at least one token.")
    require_whole(0, length=length, top_k=top_k)
    require_number(temperature=temperature)
    seeds = _checked_seeds(seed, len(rows))
    sizes = np.array([len(row) for row in rows])
    mask = np.arange(-(-sizes.max() // _CHUNK) * _CHUNK) < sizes[:, None]
    tokens = np.zeros(mask.shape, np.int32)
    tokens[mask] = np.concatenate(rows)
    empty = model.init_state((len(rows),), int(sizes.max()) + length)
    keys = jax.vmap(jax.random.key)(np.broadcast_to(seeds, len(rows)).astype(np.int32))

    def continued() -> Iterator[np.ndarray]:
        # The state is updated in place, so no two of its arrays may be one.
        weights, state = jax.device_put(variables), jax.tree.map(jnp.copy, empty)
        logits = jnp.zeros((len(rows), model.num_classes), jnp.float32)
        for start in range(0, mask.shape[1], _CHUNK):
            chunk = tokens[:, start : start + _CHUNK], mask[:, start : start + _CHUNK]
            logits, state = _read(model, weights, logits, state, *chunk)
        weights = {**weights, FILTERS_IN: _filters(model, weights, tokens[:, 0], state)}
        for index in range(length):
            token, logits, state = _write(
                model, int(top_k), weights, logits, state, keys, index, float(temperature)
            )
            if ((drawn := np.asarray(token)) < 0).any():
                raise RunError(
                    f"The logits are not finite at token {index + 1}. The model has diverged, or"
                    " has drawn a token that its own vocabulary lacks."
                )
            yield drawn

    return continued()


def _checked_seeds(seed: Any, count: int) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):  # A JAX key is no array of numbers.
        seeds = np.asarray(seed)
        if (
            seeds.dtype.kind in "iu"
            and seeds.shape in ((), (count,))
            and 0 <= seeds.min() <= seeds.max() < 2**31
        ):
            return seeds
    raise UsageError("Give one seed, or one for each prompt, from 0 to 2**31 - 1.")


@functools.partial(jax.jit, static_argnums=0)
def _filters(model: TokenModel, variables: Any, token: Any, state: State) -> Any:
    """What the mixers derive from parameters alone, so that no token does it again."""
    _, found = model.apply(variables, token, state, method="step", mutable=[FILTERS_OUT])
    return found.get(FILTERS_OUT, {})


@functools.partial(jax.jit, static_argnums=0, donate_argnames="state")
def _read(
    model: TokenModel, variables: Any, logits: jax.Array, state: State, tokens: Any, mask: Any
) -> tuple[jax.Array, State]:
    """The logits after each prompt's last token so far, and the state."""
    found: Any = model.apply(variables, tokens, state, mask, method="stream")
    last = take_tokens(found[0], jnp.maximum(mask.sum(1, keepdims=True) - 1, 0))[:, 0]
    return jnp.where(mask[:, :1], last, logits), found[1]


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnames="state")
def _write(
    model: TokenModel,
    top_k: int,
    variables: Any,
    logits: jax.Array,
    state: State,
    keys: jax.Array,
    index: int,
    temperature: float,
) -> tuple[jax.Array, jax.Array, State]:
    """Draws a token, or -1, and reads it. The largest logit plus Gumbel noise is a sample."""
    usable = jnp.isfinite(logits.max(-1)) & ~jnp.isnan(logits).any(-1)
    if 0 < top_k < logits.shape[-1]:  # By index, since a threshold would let ties in.
        best, places = jax.lax.top_k(logits, top_k)
        logits = jnp.put_along_axis(
            jnp.full_like(logits, -jnp.inf), places, best, -1, inplace=False
        )
    noise = jax.vmap(
        lambda key: jax.random.gumbel(jax.random.fold_in(key, index), logits.shape[1:])
    )
    token = (logits + temperature * noise(keys)).argmax(-1)
    found, _ = model.apply(variables, token, state, method="step", mutable=[FILTERS_OUT])
    return jnp.where(usable, token, -1), found[0], found[1]
