"""The control that has no blocks at all."""

import flax.linen as nn
import jax

from yb_jax.layers.base import masked
from yb_jax.models.classifier import SequenceClassifier
from yb_jax.ops.arrays import Mask, align, matmul


class LinearModel(SequenceClassifier):
    """A linear head on the flattened input. It ignores the attributes of the blocks.

    Attributes:
        solved: the head is set once, as ridge regression sets it, and training leaves it alone.
    """

    solved: bool = False

    @nn.compact
    def __call__(
        self, inputs: jax.Array, mask: Mask | None = None, seeds: jax.Array | None = None
    ) -> jax.Array:
        flat = masked(inputs, mask).reshape(inputs.shape[0], inputs.shape[1] * inputs.shape[2])
        if self.headless:
            return flat
        return _Head(self.num_classes, self.solved, name="head")(flat)


class _Head(nn.Module):
    outputs: int
    solved: bool

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        name = "kernel__no_decay" if self.solved else "kernel"
        kernel = self.param(name, nn.initializers.zeros, (x.shape[-1], self.outputs))
        bias = self.param("bias", nn.initializers.zeros, (self.outputs,))
        y = matmul(x, kernel) + align(bias, x)
        return jax.lax.stop_gradient(y) if self.solved else y
