"""A user's NNX layer as the Linen mixer that the trainer and the checks take."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
from flax import traverse_util

from yb_jax.errors import UsageError
from yb_jax.layers.guarantees import Guarantee


def is_nnx(mixer: Any) -> bool:
    """NNX is slow to import, and whoever has such a layer has imported it."""
    kind = mixer if isinstance(mixer, type) else type(mixer)
    return issubclass(kind, getattr(sys.modules.get("flax.nnx"), "Module", ()))


def as_linen(mixer: Any) -> Any:
    """For a class that is built as `Mine(channels, rngs=rngs, **options)`, or one of its layers.

    Anything else comes back as it is.
    """
    if not is_nnx(mixer):
        return mixer
    return _of_class(mixer) if isinstance(mixer, type) else _adapter(mixer, lambda *_: mixer, {})()


@functools.cache
def _of_class(kind: Any) -> type[nn.Module]:
    from flax import nnx

    _, _, *others = inspect.signature(kind.__init__).parameters.values()
    options = {p.name: p.default for p in others if p.default is not p.empty and p.name != "rngs"}

    def build(channels: int, key: jax.Array, given: dict[str, Any]) -> Any:
        return kind(channels, rngs=nnx.Rngs(key), **given)

    return _adapter(kind, build, options)


def _adapter(own: Any, build: Callable[..., Any], options: dict[str, Any]) -> type[nn.Module]:
    from flax import nnx

    kind = own if isinstance(own, type) else type(own)

    def call(self: Any, x: jax.Array, mask: Any = None) -> jax.Array:
        def parts(key: jax.Array) -> Any:
            layer = build(x.shape[-1], key, {name: getattr(self, name) for name in options})
            return nnx.split(layer, nnx.Param, nnx.BatchStat, ...)

        def start(key: jax.Array) -> Any:
            values = nnx.to_flat_state(parts(key)[1])
            return traverse_util.unflatten_dict({tuple(map(str, k)): v[...] for k, v in values})

        graph, params, statistics, constants = parts(jax.random.key(0))
        if statistics:
            raise UsageError(f"{kind.__name__} keeps statistics. Leave those to the block's norm.")
        if params:
            values = traverse_util.flatten_dict(self.param("nnx", start))
            flat = nnx.to_flat_state(params)
            params = nnx.from_flat_state({k: v.replace(values[*map(str, k),]) for k, v in flat})
        return nnx.merge(graph, params, constants, copy=True)(x, mask)

    declared = getattr(own, "guarantees", None)
    members = {"causal": getattr(own, "causal", False) is True, **options}
    members["guarantees"] = declared if isinstance(declared, Guarantee) else Guarantee.NONE
    members |= {"__annotations__": dict.fromkeys(options, Any), "__module__": kind.__module__}
    return type(kind.__name__, (nn.Module,), {**members, "__call__": nn.compact(call)})
