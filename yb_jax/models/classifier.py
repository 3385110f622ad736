"""The classifier that every mixer is compared in."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_choice
from yb_jax.layers.base import masked
from yb_jax.models.scaffold import Scaffold
from yb_jax.models.tokens import require_inputs
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.pointwise import fold_seeds

POOLS = ("mean", "max")


class SequenceClassifier(Scaffold):
    """The `Scaffold`, whose docstring has the other attributes, then pooling and a linear head.

    Attributes:
        pool: `mean` or `max` over the real tokens.
        paired: inputs are `(batch, 2, length)`. One encoder reads both sequences, and an MLP
            classifies `[a, b, a - b, a * b]`.
    """

    pool: str = "mean"
    paired: bool = False

    @nn.compact
    def __call__(
        self, inputs: jax.Array, mask: Mask | None = None, seeds: jax.Array | None = None
    ) -> jax.Array:
        """Returns logits. `seeds`, one uint32 an example, or Flax's key switch dropout on."""
        if self.paired:
            require_inputs(inputs, mask, self.vocab_size)
            if inputs.shape[1:2] != (2,):
                raise UsageError(
                    f"A paired model takes inputs (batch, 2, ...), not {inputs.shape}."
                )
            inputs = inputs.reshape(-1, *inputs.shape[2:])
            mask = None if mask is None else mask.reshape(-1, mask.shape[-1])
            if seeds is not None:
                seeds = jnp.stack([seeds, fold_seeds(seeds, self.depth)], axis=1).ravel()
        pooled = self._pool(self._encode(inputs, mask, seeds), mask)
        if self.paired:
            a, b = pooled[0::2], pooled[1::2]
            features = jnp.concatenate([a, b, a - b, a * b], axis=-1)
            pooled = nn.gelu(nn.Dense(self.width, name="compare")(features))
        return pooled if self.headless else nn.Dense(self.num_classes, name="head")(pooled)

    @nn.nowrap
    def _pool(self, x: Tokens, mask: Mask | None) -> jax.Array:
        require_choice("pool", self.pool, POOLS)
        if self.pool == "max":
            # The derivative of `max` looks for equal values, and is NaN if XLA recomputes `x`
            # with other rounding. Choosing by index is safe.
            candidates = x if mask is None else jnp.where(mask[..., None], x, -jnp.inf)
            chosen = candidates.argmax(-2, keepdims=True)
            return jnp.take_along_axis(masked(x, mask), chosen, axis=-2)[..., 0, :]
        if mask is None:
            return x.mean(-2)
        return masked(x, mask).sum(-2) / jnp.maximum(mask.sum(-1, keepdims=True), 1)
