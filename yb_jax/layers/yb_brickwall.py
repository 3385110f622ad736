"""The discrete mixer: a brick wall of integrable gates."""

import math

import flax.linen as nn

from yb_jax.errors import require_positive
from yb_jax.layers import initializers
from yb_jax.layers.base import NonCausalMixer
from yb_jax.layers.guarantees import Guarantee
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.bricks import brickwall


class YBBrickwallMixer(NonCausalMixer):
    """A circuit of rotations of neighbouring tokens, per channel (Khilar, 2026).

    A gate is `(a, b) -> (a cos t - b sin t, a sin t + b cos t)`, with a learned angle `t`. The
    circuit is orthogonal, but is not a flow: it has no budget.

    >>> import jax
    >>> first = jax.numpy.eye(6)[:, :1]  # Only the first of six tokens is not zero.
    >>> y, _ = jax.jit(YBBrickwallMixer(num_layers=1).init_with_output)(jax.random.key(0), first)
    >>> (y[:, 0] != 0).tolist()
    [True, True, True, False, False, False]

    Attributes:
        num_layers: each layer rotates the even bonds and then the odd, and reaches two tokens.
        init_angle: the mean initial angle. Near zero, a signal fades as `sin(angle)**distance`
            and so does its gradient.
        init_scale: the deviation of the initial angles.
    """

    num_layers: int = 8
    init_angle: float = math.pi / 4
    init_scale: float = 0.3

    @property
    def guarantees(self) -> Guarantee:
        return Guarantee.ORTHOGONAL

    @nn.compact
    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        require_positive(num_layers=self.num_layers)
        init = initializers.normal_around(self.init_angle, self.init_scale)
        shape = (self.num_layers, 2, x.shape[-1])
        return brickwall(x, self.weight("angles", init, shape, "no_decay"))
