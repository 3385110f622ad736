"""Embedding tokens, with those outside the vocabulary caught."""

import reprlib
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError
from yb_jax.layers.base import checked_mask, require_arrays
from yb_jax.ops.arrays import Mask, Tokens


def checked_tokens(prompt: Any, size: int) -> np.ndarray:
    """One prompt as int32, which would silently round a fraction or wrap a large number."""
    try:
        tokens = np.asarray(list(prompt) if isinstance(prompt, bytes | bytearray) else prompt)
    except ValueError:
        tokens = np.zeros(())
    is_whole = tokens.dtype.kind in "iu" or (tokens.dtype.kind == "f" and not (tokens % 1).any())
    if tokens.ndim != 1 or not is_whole:
        raise UsageError(f"A prompt is a list of whole numbers, not {reprlib.repr(prompt)}.")
    if (outside := tokens[(tokens < 0) | (tokens >= size)]).size:
        raise UsageError(f"A prompt has the token {outside[0]}, outside the vocabulary of {size}.")
    return tokens.astype(np.int32)


def require_inputs(inputs: Any, mask: Any, vocab_size: int | None) -> None:
    """Tokens `(..., length)` if there is a vocabulary, and otherwise `(..., length, features)`."""
    require_arrays(inputs=inputs)
    shape = (*inputs.shape, 1) if vocab_size else inputs.shape
    checked_mask(jax.ShapeDtypeStruct(shape, jnp.float32), mask)  # type: ignore[arg-type]


def embed_tokens(table: nn.Embed, tokens: jax.Array, mask: Mask | None) -> Tokens:
    """Looks up the real tokens. One outside the vocabulary raises, or under `jit` gives NaN."""
    size = table.num_embeddings
    if not jnp.issubdtype(tokens.dtype, jnp.integer):
        raise UsageError(f"Tokens must be whole numbers, not {tokens.dtype}.")
    if not any(isinstance(array, jax.core.Tracer) for array in (tokens, mask)):
        real = np.where(True if mask is None else mask, tokens, 0)
        if (outside := real[(real < 0) | (real >= size)]).size:
            raise UsageError(
                f"The token {outside[0]} is outside the vocabulary, 0 to {size - 1}. Raise"
                " vocab_size, or mask the padding."
            )
    tokens = tokens if mask is None else jnp.where(mask, tokens, 0)
    tokens = jnp.asarray(tokens, jnp.int32)
    if size == 1:  # Flax does not look anything up then.
        return jnp.where(tokens[..., None] == 0, table(tokens), jnp.nan)
    # Flax gives NaN past the end, but counts a negative token from the end.
    return table(jnp.where(tokens < 0, size, tokens))
