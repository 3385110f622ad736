"""The small models of the paper's experiments. All map bits `(batch, length)` to logits."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.layers import Mixer, TransformerMixer, initializers
from yb_jax.models.heads import MLPHead
from yb_jax.models.norms import Normalizer
from yb_jax.ops import antisymmetric, expm, long_convolution, mode_kernel
from yb_jax.ops.arrays import Mask, Tokens, align, matmul
from yb_jax.ops.branches import normed

CHANNELS, HIDDEN = 24, 48


class NoMixing(Mixer):
    """The control: tokens never meet."""

    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        return x


class LinearMixer(Mixer):
    """A free `(length, length)` matrix."""

    @nn.compact
    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        return nn.Dense(x.shape[-2], use_bias=False)(x.mT).mT


class MLPMixer(Mixer):
    """MLP-Mixer's residual MLP across tokens, of width `2 * length`."""

    @nn.compact
    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        length = x.shape[-2]
        return x + MLPHead(length, 2 * length)(x.mT).mT


class OrthogonalRNN(Mixer):
    """`h = tanh(exp(A - A^T) h + W x + b)`."""

    @nn.compact
    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        channels = x.shape[-1]
        raw = self.weight("matrix", nn.initializers.normal(0.1), (channels, channels), "filter")
        recurrence = expm(antisymmetric(raw))
        drive = jnp.moveaxis(nn.Dense(channels)(x), -2, 0)

        def advance(h: jax.Array, token: jax.Array) -> tuple[jax.Array, jax.Array]:
            h = jnp.tanh(matmul(h, recurrence) + token)
            return h, h

        return jnp.moveaxis(jax.lax.scan(advance, jnp.zeros_like(drive[0]), drive)[1], 0, -2)


class DiagonalSSM(Mixer):
    """A causal convolution with one damped oscillation per channel."""

    @nn.compact
    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        length, channels = x.shape[-2:]
        shape = (channels, 1)
        log_damping = self.weight(
            "log_damping", initializers.log_of_log_uniform(0.01, 1.0), shape, "pole"
        )
        frequency = self.weight("frequency", initializers.uniform_between(0, jnp.pi), shape, "pole")
        weights = self.weight("weights", nn.initializers.normal(0.5), (2, *shape), "filter")
        log_pole = jax.lax.complex(-jnp.exp(log_damping), frequency)
        return long_convolution(x, mode_kernel(jax.lax.complex(*weights), log_pole, length))


class MixerClassifier(nn.Module):
    """Embedding, any one mixer, and an MLP head on one position."""

    mixer: nn.Module
    position: int = 0

    @nn.compact
    def __call__(self, bits: jax.Array) -> jax.Array:
        return MLPHead(2, HIDDEN)(self.mixer(_embed(bits))[..., self.position, :])


class AttentionClassifier(nn.Module):
    """Learned positions, one post-norm encoder layer with two heads, and a linear head."""

    position: int = 0

    @nn.compact
    def __call__(self, bits: jax.Array) -> jax.Array:
        x = _embed(bits)
        x += align(self.param("positions", nn.initializers.normal(1.0), x.shape[-2:]), x)
        x = _norm(x + TransformerMixer(num_heads=2, rotary=False)(x))[..., self.position, :]
        return nn.Dense(2)(_norm(x + MLPHead(CHANNELS, HIDDEN)(x)))


class DeepClassifier(nn.Module):
    """`depth` times `h = mix(h); h += MLP(LN(h))`, and a linear head on position 0."""

    mixer: Callable[[], Any]
    depth: int = 12

    @nn.compact
    def __call__(self, bits: jax.Array) -> jax.Array:
        stack = nn.scan(
            _DeepLayer, variable_axes={"params": 0}, split_rngs={"params": True}, length=self.depth
        )
        h, _ = stack(self.mixer)(_embed(bits), None)
        return nn.Dense(2)(h[..., 0, :])


class _DeepLayer(nn.Module):
    mixer: Callable[[], Any]

    @nn.compact
    def __call__(self, h: Tokens, _: None) -> tuple[Tokens, None]:
        h = self.mixer()(h)
        return h + MLPHead(CHANNELS, HIDDEN)(_norm(h)), None


def _norm(x: Tokens) -> Tokens:
    return normed(x, Normalizer()(x))


def _embed(bits: jax.Array) -> Tokens:
    return nn.Embed(2, CHANNELS, embedding_init=nn.initializers.normal(1.0))(bits)
