"""Every mixer as an NNX module, through Flax's bridge: the mathematics is the Linen layer's."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from yb_jax import layers
from yb_jax.errors import UsageError
from yb_jax.ops.arrays import Mask, Tokens

__all__ = ["Mixer", "make_mixer"]


class Mixer(nnx.Module):
    """A Linen mixer with its parameters made at once, as NNX expects. See `make_mixer`."""

    def __init__(self, linen: layers.Mixer, channels: int, length: int, *, rngs: nnx.Rngs) -> None:
        self.channels = channels
        self.bridge = nnx.bridge.ToNNX(linen, rngs=rngs).lazy_init(jnp.zeros((length, channels)))
        # No mixer draws random numbers, and a kept key would get in the way of `nnx.grad`.
        self.bridge.to_nnx__rngs = None

    def __call__(self, x: Tokens, mask: Mask | None = None, **budget: Any) -> Tokens:
        """As the Linen mixer; a flow also takes `s=`."""
        return self.bridge(x, mask, **budget)

    @property
    def can_stream(self) -> bool:
        return self._linen.can_stream

    def init_state(self, batch_shape: tuple[int, ...], max_length: int | None = None) -> Any:
        return self._linen.init_state(batch_shape, self.channels, max_length)

    def stream(self, x: Tokens, state: Any, mask: Mask | None = None) -> tuple[Tokens, Any]:
        return self.bridge(x, state, mask, method="stream")

    def step(self, token: jax.Array, state: Any) -> tuple[jax.Array, Any]:
        return self.bridge(token, state, method="step")

    @property
    def _linen(self) -> Any:
        return self.bridge.to_nnx__module


def make_mixer(
    name: str, channels: int, *, rngs: nnx.Rngs, length: int | None = None, **options: Any
) -> Mixer:
    """The mixer `name` for inputs with this many channels. Only `yb_dense` needs `length`.

    >>> mixer = make_mixer("yb_multiscale", 8, rngs=nnx.Rngs(0))
    >>> mixer(jnp.ones((2, 100, 8)), s=0.5).shape
    (2, 100, 8)
    """
    if name == "yb_dense" and length is None:
        raise UsageError("yb_dense learns a matrix of one size: pass length=.")
    return Mixer(layers.make_mixer(name, **options), channels, length or 2, rngs=rngs)
