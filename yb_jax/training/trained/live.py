"""A run's preprocessing in JAX, and its answers to one sample at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.data import Preprocessing
from yb_jax.layers.base import FILTERS_IN, FILTERS_OUT, where_by_example

State = tuple[jax.Array, ...]


class Stream:
    """`Layout.windows` as a recurrence: each open window is a lane with a state of its own.

    A state is a flat tuple of arrays whose first axis is the batch. It starts as zeros.
    """

    def __init__(
        self, model: Any, variables: Any, how: Preprocessing, decode: Callable[[Any], Any]
    ) -> None:
        self._model, self._how, self._decode = model, how, decode
        layout = how.layout
        self._lanes = math.ceil(layout.length / layout.hop)
        self._structure = jax.tree.structure(jax.eval_shape(lambda: self._empty(1)))

        def filters(variables: Any) -> Any:
            token, state = jnp.zeros(*layout.inputs(1))[:, 0], model.init_state((1,), 1)
            found = model.apply(variables, token, state, method="step", mutable=[FILTERS_OUT])[1]
            return found.get(FILTERS_OUT, {})

        self._variables = {**variables, FILTERS_IN: jax.device_get(jax.jit(filters)(variables))}

    def init_state(self, batch: Any) -> State:
        return tuple(map(jnp.zeros_like, jax.tree.leaves(self._empty(batch))))

    def step(self, state: State, raw: jax.Array) -> tuple[State, jax.Array]:
        """For one sample of each series, `(batch, channels)` or `(batch,)` tokens."""
        layout, lanes, batch = self._how.layout, self._lanes, raw.shape[0]
        count, recent, memory = jax.tree.unflatten(self._structure, state)
        period = lanes * layout.hop
        age = (count[:, None] - layout.hop * np.arange(lanes, dtype=np.int32)[None]) % period
        memory = where_by_example(age == 0, self._empty(batch)[2], memory)
        if layout.vocab_size:
            x = jnp.broadcast_to(raw[:, None], age.shape)
        else:
            recent = jnp.concatenate([recent[:, 1:], standardized(self._how, raw)[:, None]], 1)
            seen = jnp.broadcast_to(recent[:, None], (*age.shape, *recent.shape[1:]))
            x = with_differences(self._how, seen, age[..., None])[..., -1, :]
        (logits, memory), _ = self._model.apply(
            self._variables, x, memory, method="step", mutable=[FILTERS_OUT]
        )
        window = jnp.maximum((count - layout.length) // layout.hop + 1, 0)
        logits = jnp.take_along_axis(logits, (window % lanes)[:, None, None], 1)[:, 0]
        count = jnp.where(count + 1 < layout.length + period, count + 1, count + 1 - period)
        return tuple(jax.tree.leaves((count, recent, memory))), self._decode(logits)

    def scan(self, raw: jax.Array, state: State) -> tuple[jax.Array, State]:
        """`step` along the second axis."""
        state, answers = jax.lax.scan(self.step, tuple(state), raw.swapaxes(0, 1))
        return answers.swapaxes(0, 1), state

    def _empty(self, batch: Any) -> Any:
        layout = self._how.layout
        recent = jnp.zeros((batch, 1 + layout.differences, layout.channels), jnp.float32)
        memory = self._model.init_state((batch, self._lanes), self._lanes * layout.hop)
        return jnp.zeros(batch, jnp.int32), recent, memory


def standardized(how: Preprocessing, raw: jax.Array) -> jax.Array:
    """The mean comes off in two parts, since float32 would round a large one."""
    mean, deviation = (np.array(v, ndmin=raw.ndim) for v in (how.mean, how.deviation))
    coarse = mean.astype(np.float32)
    near = jax.lax.optimization_barrier(raw - coarse)
    return (near - (mean - coarse).astype(np.float32)) / deviation.astype(np.float32)


def with_differences(how: Preprocessing, x: jax.Array, age: Any) -> jax.Array:
    """Adds them as channels. One of a higher order than a step's `age` is zero."""
    changes, found = x, []
    for order in range(1, how.layout.differences + 1):
        changes = jnp.diff(changes, axis=-2, prepend=0)
        found.append(jnp.where((age >= order)[..., None], changes, 0))
    if not found:
        return x
    scales = np.array(how.difference_scales, np.float32, ndmin=x.ndim)
    return jnp.concatenate([x, jnp.concatenate(found, -1) / scales], -1)
