"""Initialisers that Flax lacks."""

import math
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

Initializer = Callable[[jax.Array, tuple[int, ...], Any], jax.Array]


def uniform_between(
    low: float, high: float, then: Callable[[jax.Array], jax.Array] = lambda x: x
) -> Initializer:
    """Uniform on `[low, high)`, passed through `then`."""

    def init(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        return then(jax.random.uniform(key, shape, jnp.float32, low, high)).astype(dtype)

    return init


def log_of_log_uniform(low: float, high: float) -> Initializer:
    """The logarithm of a value that is log-uniform between `low` and `high`."""
    return uniform_between(math.log(low), math.log(high))


def normal_around(mean: float, deviation: float) -> Initializer:
    def init(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        return mean + deviation * jax.random.normal(key, shape, dtype)

    return init


def fixed(values: Any) -> Initializer:
    """`values`, broadcast to the parameter's shape."""

    def init(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(values, dtype), shape)

    return init


def fan_in_uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Uniform within `1 / sqrt(inputs)`, as PyTorch starts its layers. The inputs are axis 0."""
    return uniform_between(-(shape[0] ** -0.5), shape[0] ** -0.5)(key, shape, dtype)


def inverse_softplus(x: jax.Array) -> jax.Array:
    return jnp.log(jnp.expm1(x))


def stacked(init: Any) -> Any:
    """An initialiser of matrices, for any leading axes too. NNX's partitioning becomes Linen's."""

    def start(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> Any:
        if len(shape) == 2:
            value = init(key, shape, dtype)
            if hasattr(value, "raw_value"):
                metadata = value.metadata
                return nn.Partitioned(value.raw_value, metadata["out_sharding"], metadata["mesh"])
            return value
        each = jax.vmap(lambda k: start(k, shape[1:], dtype))(jax.random.split(key, shape[0]))
        return nn.meta.add_axis(each, 0, {nn.PARTITION_NAME: None})

    def placed(*arguments: Any) -> Any:
        """Flax only constrains a value to its axes, which explicit ones take for an assertion."""
        value, explicit = start(*arguments), jax.sharding.get_abstract_mesh().explicit_axes
        if isinstance(value, nn.Partitioned) and {*value.names} & {*explicit}:
            return value.replace_boxed(jax.sharding.reshard(value.value, jax.P(*value.names)))
        return value

    return placed
