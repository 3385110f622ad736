"""The classifier that every mixer is compared in."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError, require_choice
from yb_jax.layers.base import masked
from yb_jax.layers.groups import grouped_name
from yb_jax.models.block import Block, Norm
from yb_jax.ops.arrays import Mask, Tokens, widen
from yb_jax.ops.cpu import over_batch
from yb_jax.ops.pointwise import fold_seeds

POOLS = ("mean", "max")
POSITIONS = ("table", "waves")
_OCTAVES = 10


class SequenceClassifier(nn.Module):
    """Embedding, positions, pre-norm blocks, a final norm, pooling and a linear head.

    Attributes:
        mixer: builds one block's mixer; see `Block`.
        num_classes: the number of logits.
        vocab_size: for token inputs `(batch, length)`. None takes `(batch, length, features)`.
        width, depth: channels and blocks.
        mlp_ratio, dropout, gate: see `Block`.
        position_scale: the initial deviation of learned positions. With 0 there are none.
        positions: a `table` with a vector for each position, which fixes the length, or a
            learned mix of `waves` of 1/2, 1, 2, ... 256 cycles over the sequence.
        pool: `mean` or `max` over the real tokens.
        paired: inputs are `(batch, 2, length)`. One encoder reads both sequences, and an MLP
            classifies `[a, b, a - b, a * b]`.
        dtype: the dtype of activations. Parameters and logits are float32.
        remat: recompute each block in the backward pass, to save memory.
    """

    mixer: Callable[..., Any]
    num_classes: int
    vocab_size: int | None = None
    width: int = 64
    depth: int = 4
    mlp_ratio: int = 2
    dropout: float = 0.0
    gate: str = "none"
    position_scale: float = 0.0
    positions: str = "table"
    pool: str = "mean"
    paired: bool = False
    dtype: Any = jnp.float32
    remat: bool = False

    @nn.compact
    def __call__(
        self, inputs: jax.Array, mask: Mask | None = None, seeds: jax.Array | None = None
    ) -> jax.Array:
        """Returns logits. `seeds`, one uint32 an example, switches dropout on."""
        if self.paired:
            inputs = inputs.reshape(-1, *inputs.shape[2:])
            mask = None if mask is None else mask.reshape(-1, mask.shape[-1])
            if seeds is not None:
                seeds = jnp.stack([seeds, fold_seeds(seeds, self.depth)], axis=1).ravel()
        x = self._embed(inputs, mask)
        block = nn.remat(Block) if self.remat else Block
        for index in range(self.depth):
            layer = block(
                self.mixer, self.mlp_ratio, self.dropout, self.gate, name=f"block_{index}"
            )
            x = layer(x, mask, None if seeds is None else fold_seeds(seeds, index))
        pooled = self._pool(widen(Norm(name="final_norm")(x)), mask)
        if self.paired:
            a, b = pooled[0::2], pooled[1::2]
            features = jnp.concatenate([a, b, a - b, a * b], axis=-1)
            pooled = nn.gelu(nn.Dense(self.width, name="compare")(features))
        return nn.Dense(self.num_classes, name="head")(pooled)

    @nn.nowrap
    def _embed(self, inputs: jax.Array, mask: Mask | None) -> Tokens:
        normal = nn.initializers.normal
        if self.vocab_size is None:
            # With one feature and no bias, the first norm would keep only the feature's sign.
            x = nn.Dense(self.width, bias_init=normal(1.0), name="embed")(masked(inputs, mask))
        else:
            tokens = inputs if mask is None else jnp.where(mask, inputs, 0)
            x = nn.Embed(self.vocab_size, self.width, embedding_init=normal(1.0), name="embed")(
                tokens
            )
        if self.position_scale:
            x += over_batch(self._positions(x.shape[-2]), x)
        return x.astype(self.dtype)

    @nn.nowrap
    def _positions(self, length: int) -> jax.Array:
        require_choice("positions", self.positions, POSITIONS)
        name, normal = grouped_name("positions", "position"), nn.initializers.normal
        if self.positions == "waves":
            cycles = 2.0 ** np.arange(-1, _OCTAVES - 1)
            angle = 2 * np.pi * np.outer(np.arange(length) / length, cycles)
            waves = np.concatenate([np.sin(angle), np.cos(angle)], axis=1, dtype=np.float32)
            init = normal(self.position_scale / _OCTAVES**0.5)
            return jnp.asarray(waves) @ self.param(
                name, init, (2 * _OCTAVES, self.width), jnp.float32
            )
        stored: Any = self.get_variable("params", name)
        if stored is not None and len(stored) != length:
            raise UsageError(
                f"This model learned {len(stored)} positions and cannot run at length {length}."
                " Train it with position_scale=0 or positions=waves to change the length later."
            )
        return self.param(name, normal(self.position_scale), (length, self.width), jnp.float32)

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
