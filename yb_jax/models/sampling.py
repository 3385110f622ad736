"""Sampling from a `TokenModel`, token by token."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError
from yb_jax.models.token_model import State, TokenModel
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
    seeds = np.asarray(seed)
    if not len(prompts) or not all(len(prompt) for prompt in prompts):
        raise UsageError("Give one or more prompts, each of at least one token.")
    for name, value in (("length", length), ("temperature", temperature), ("top_k", top_k)):
        if not 0 <= value < math.inf:
            raise UsageError(f"{name} must be finite and not negative, not {value}.")
    if seeds.shape not in ((), (len(prompts),)) or ((seeds < 0) | (seeds >= 2**31)).any():
        raise UsageError("Give one seed, or one for each prompt, from 0 to 2**31 - 1.")
    sizes = np.array([len(prompt) for prompt in prompts])
    mask = np.arange(-(-sizes.max() // _CHUNK) * _CHUNK) < sizes[:, None]
    tokens = np.zeros(mask.shape, np.int32)
    tokens[mask] = np.concatenate([list(prompt) for prompt in prompts])
    if tokens.min() < 0 or tokens.max() >= (model.vocab_size or 0):
        raise UsageError(f"A prompt has a token outside the vocabulary of {model.vocab_size}.")
    empty = model.init_state((len(prompts),), int(sizes.max()) + length)
    keys = jax.vmap(jax.random.key)(np.broadcast_to(seeds, len(prompts)).astype(np.int32))

    def continued() -> Iterator[np.ndarray]:
        # The state is updated in place, so no two of its arrays may be one.
        weights, state = jax.device_put(variables), jax.tree.map(jnp.copy, empty)
        logits = jnp.zeros((len(prompts), model.num_classes), jnp.float32)
        for start in range(0, mask.shape[1], _CHUNK):
            chunk = tokens[:, start : start + _CHUNK], mask[:, start : start + _CHUNK]
            logits, state = _read(model, weights, logits, state, *chunk)
        for index in range(length):
            token, logits, state = _write(
                model, top_k, weights, logits, state, keys, index, float(temperature)
            )
            yield np.asarray(token)

    return continued()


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
    """Draws a token, and reads it. The largest logit plus Gumbel noise is a softmax sample."""
    if 0 < top_k < logits.shape[-1]:
        logits = jnp.where(logits >= jax.lax.top_k(logits, top_k)[0][:, -1:], logits, -jnp.inf)
    noise = jax.vmap(
        lambda key: jax.random.gumbel(jax.random.fold_in(key, index), logits.shape[1:])
    )
    token = (logits + temperature * noise(keys)).argmax(-1)
    found: Any = model.apply(variables, token, state, method="step")
    return token, found[0], found[1]
