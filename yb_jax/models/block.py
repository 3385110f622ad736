"""The residual block in which only the mixer changes."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import require_choice
from yb_jax.ops.arrays import Mask, Tokens, align
from yb_jax.ops.cpu import per_token
from yb_jax.ops.pointwise import affine, dropout, fold_seeds, normalize

GATES = ("none", "gain", "silu")


class Norm(nn.Module):
    """Layer normalisation, with `nn.LayerNorm`'s parameters and a cheaper derivative."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        scale = self.param("scale", nn.initializers.ones, x.shape[-1:], jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, x.shape[-1:], jnp.float32)
        return per_token(lambda h: affine(normalize(h), scale, bias).astype(x.dtype), x)


class Block(nn.Module):
    """`x += mixer(LN(x)); x += MLP(LN(x))`, with dropout after the GELU and on both branches.

    Attributes:
        mixer: builds the mixer when called with `name=`: a class, or a `functools.partial`.
        mlp_ratio: the MLP's width over the block's.
        dropout: the rate, used when `seeds` are given.
        gate: what multiplies the mixer's output: `none`, a learned `gain` per channel, or
            `silu` of a projection of its input.
    """

    mixer: Callable[..., Any]
    mlp_ratio: int = 2
    dropout: float = 0.0
    gate: str = "none"

    @nn.compact
    def __call__(
        self, x: Tokens, mask: Mask | None = None, seeds: jax.Array | None = None
    ) -> Tokens:
        require_choice("gate", self.gate, GATES)
        width = x.shape[-1]

        def drop(h: Tokens, site: int) -> Tokens:
            if seeds is None or not self.dropout:
                return h
            return dropout(h, fold_seeds(seeds, site), self.dropout)

        def dense(features: int, name: str, h: Tokens) -> Tokens:
            return nn.Dense(features, dtype=x.dtype, name=name)(h)

        normed = Norm(name="mixer_norm")(x)
        mixed = self.mixer(name="mixer")(normed, mask=mask)
        if self.gate == "gain":
            mixed *= align(self.param("gain", nn.initializers.ones, (width,)), x)
        elif self.gate == "silu":
            mixed *= nn.silu(dense(width, "gate", normed))
        x += drop(mixed.astype(x.dtype), 0)

        hidden = dense(self.mlp_ratio * width, "mlp_in", Norm(name="mlp_norm")(x))
        return x + drop(dense(width, "mlp_out", drop(nn.gelu(hidden), 1)), 2)
