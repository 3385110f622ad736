"""Every mixer as an NNX module. It holds the parameters; the mathematics is the Linen layer's."""

from typing import Any

import jax
import jax.numpy as jnp
from flax.linen import Partitioned

try:
    from flax import nnx
except ImportError as error:
    raise ImportError(
        f"This Flax's NNX does not load on JAX {jax.__version__}; the Linen layers still work."
        ' Upgrade Flax, or pip install "jax<0.12.2".'
    ) from error

from yb_jax import layers
from yb_jax.errors import UsageError, require_whole
from yb_jax.ops.arrays import Mask, Tokens

__all__ = ["Mixer", "make_mixer"]


def _is_partitioned(value: Any) -> bool:
    return isinstance(value, Partitioned)


def _param(value: Any) -> nnx.Param:
    return nnx.Param(**value.to_nnx_metadata()) if _is_partitioned(value) else nnx.Param(value)


class _Parameters(nnx.Module):
    """A Linen module's parameters, under their own names."""

    def __init__(self, params: dict[str, Any]) -> None:
        self.names = tuple(params)
        for name, value in params.items():
            setattr(self, name, nnx.data(jax.tree.map(_param, value, is_leaf=_is_partitioned)))


class Mixer(nnx.Module):
    """A Linen mixer with its parameters made at once, as NNX expects. See `make_mixer`."""

    def __init__(self, linen: layers.Mixer, channels: int, length: int, *, rngs: nnx.Rngs) -> None:
        self.linen, self.channels = linen, channels
        variables = linen.init(rngs.params(), jnp.zeros((length, channels)))
        # Flax's own bridge would take what `nnx.tabulate` attaches to it for a parameter. The
        # attribute's name is part of the paths in users' checkpoints.
        self.bridge = _Parameters(dict(variables.get("params", {})))

    def __call__(self, x: Tokens, mask: Mask | None = None, **budget: Any) -> Tokens:
        """As the Linen mixer, which may also take `segment_ids=`, or a flow's `s=`."""
        return self._apply(x, mask, **budget)

    @property
    def can_stream(self) -> bool:
        return getattr(self.linen, "can_stream", False)

    def init_state(
        self, batch_shape: tuple[int, ...], max_length: int | None = None, **packed: bool
    ) -> Any:
        return self.linen.init_state(batch_shape, self.channels, max_length, **packed)

    def stream(
        self, x: Tokens, state: Any, mask: Mask | None = None, **keywords: Any
    ) -> tuple[Tokens, Any]:
        return self._apply(x, state, mask, method="stream", **keywords)

    def step(
        self, token: jax.Array, state: Any, mask: Any = None, **keywords: Any
    ) -> tuple[jax.Array, Any]:
        return self._apply(token, state, mask, method="step", **keywords)

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        params = {name: getattr(self.bridge, name) for name in self.bridge.names}
        values = jax.tree.map(lambda p: p[...], params, is_leaf=lambda p: isinstance(p, nnx.Param))
        return self.linen.apply({"params": values}, *arguments, **options)


def make_mixer(
    name: str | type, channels: int, *, rngs: nnx.Rngs, length: int | None = None, **options: Any
) -> Mixer:
    """The mixer `name`, or a Linen class, for this many channels.

    `yb_dense` needs the `length`. `yb_tower`, `yb_multiscale` and `multires` choose their scales
    for it, by default for 1,024 tokens, and `yb` its first hops, by default for 16.

    >>> mixer = make_mixer("yb_multiscale", 8, rngs=nnx.Rngs(0))
    >>> mixer(jnp.ones((2, 100, 8)), s=0.5).shape
    (2, 100, 8)
    """
    linen = layers.make_mixer(name, **options)
    require_whole(1, channels=channels, length=2 if length is None else length)
    if not isinstance(rngs, nnx.Rngs):
        raise UsageError(f"rngs must be an nnx.Rngs, such as nnx.Rngs(0), not {rngs!r}.")
    if type(linen) is layers.YBDenseMixer and length is None:
        raise UsageError("yb_dense learns a matrix of one size: pass length=.")
    has_scales = isinstance(
        linen, layers.YBTowerMixer | layers.YBMultiscaleMixer | layers.MultiresMixer
    )
    return Mixer(linen, channels, length or (1024 if has_scales else 16), rngs=rngs)
