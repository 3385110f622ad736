"""Embedding tokens, with those outside the vocabulary caught."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError
from yb_jax.ops.arrays import Mask, Tokens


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
