"""What surrounds the mixers, the same for each of them."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError, require_choice, require_whole
from yb_jax.layers.base import masked
from yb_jax.layers.groups import grouped_name
from yb_jax.models.block import Block
from yb_jax.models.norms import Normalizer
from yb_jax.models.tokens import embed_tokens, require_inputs
from yb_jax.ops.arrays import Mask, Tokens, widen
from yb_jax.ops.branches import normed
from yb_jax.ops.cpu import over_batch
from yb_jax.ops.pointwise import fold_seeds

POSITIONS = ("table", "waves")
_OCTAVES = 10


class Scaffold(nn.Module):
    """An embedding, positions, residual blocks and a final norm. Subclasses add the head.

    Attributes:
        mixer: builds a block's mixer; see `Block`. A tuple of them makes a hybrid, whose blocks
            take them in turn.
        num_classes: the number of logits.
        vocab_size: for token inputs `(batch, length)`. None takes `(batch, length, features)`.
        width, depth: channels and blocks.
        mlp_ratio, mlp_width, dropout, gate, norm, post_norm, tie_dropout, axis_name, residual,
            backend: see `Block`. With `post_norm` there is no final norm.
        position_scale: the initial deviation of learned positions. With 0 there are none.
        positions: a `table` with a vector for each position, which fixes the length, or a
            learned mix of `waves` of 1/2, 1, 2, ... 256 cycles over the sequence.
        headless: return the features that the head would read, in place of logits.
        dtype: the dtype of activations. Parameters and logits are float32.
        remat: recompute each block in the backward pass, to save memory.
    """

    mixer: Callable[..., Any] | tuple[Callable[..., Any], ...]
    num_classes: int
    vocab_size: int | None = None
    width: int = 64
    depth: int = 4
    mlp_ratio: int = 2
    dropout: float = 0.0
    gate: str = "none"
    position_scale: float = 0.0
    positions: str = "table"
    norm: str = "layer"
    post_norm: bool = False
    tie_dropout: bool = False
    axis_name: str | None = None
    mlp_width: int = 0
    residual: str = "output"
    backend: str = "jax"
    headless: bool = False
    dtype: Any = jnp.float32
    remat: bool = False

    def __post_init__(self) -> None:
        require_whole(1, num_classes=self.num_classes, width=self.width)
        super().__post_init__()

    @nn.nowrap
    def _encode(
        self, inputs: jax.Array, mask: Mask | None, seeds: jax.Array | None, segment_ids: Any = None
    ) -> Tokens:
        if segment_ids is not None and self.position_scale:
            raise UsageError(
                "Learned positions count from the start of a row, not of a document. To pack"
                " documents, use position_scale=0."
            )
        x = self._embed(inputs, mask)
        for index in range(self.depth):
            block = self._block(index, nn.remat(Block) if self.remat else Block)
            x = block(
                x,
                mask,
                None if seeds is None else fold_seeds(seeds, index),
                segment_ids=segment_ids,
            )
        return self._final_norm(x, mask)

    @nn.nowrap
    def _block(self, index: int, kind: Any = Block, **placement: Any) -> Block:
        mixers = self.mixer if isinstance(self.mixer, tuple) else (self.mixer,)
        require_enough_blocks(len(mixers), self.depth)
        shared = {name: getattr(self, name) for name in Block.__annotations__}
        own = {"mixer": mixers[index % len(mixers)], "name": f"block_{index}", **placement}
        return kind(**{k: v for k, v in shared.items() if k != "parent"} | own)

    @nn.nowrap
    def _final_norm(self, x: Tokens, mask: Mask | None) -> Tokens:
        if not self.post_norm:
            norm = Normalizer(self.norm, self.axis_name, self.backend, name="final_norm")(x, mask)
            x = normed(x, norm, self.backend)
        return widen(x)

    @nn.nowrap
    def _embed(self, inputs: jax.Array, mask: Mask | None) -> Tokens:
        require_inputs(inputs, mask, self.vocab_size)
        normal = nn.initializers.normal
        if self.vocab_size is None:
            # With one feature and no bias, the first norm would keep only the feature's sign.
            x = nn.Dense(self.width, bias_init=normal(1.0), name="embed")(masked(inputs, mask))
        else:
            table = nn.Embed(self.vocab_size, self.width, embedding_init=normal(1.0), name="embed")
            x = embed_tokens(table, inputs, mask)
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


def require_enough_blocks(mixers: int, depth: int) -> None:
    if not mixers:
        raise UsageError("A model needs a mixer.")
    if mixers > depth:
        raise UsageError(
            f"A hybrid of {mixers} mixers needs {mixers} blocks, and the depth is {depth}."
            " Raise the depth, or drop a mixer."
        )
