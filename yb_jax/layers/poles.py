"""The bank of S4D poles that `s4d_lin`, `s5` and `yb_multiscale` learn."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import require_positive
from yb_jax.layers import initializers
from yb_jax.layers.base import Mixer
from yb_jax.layers.groups import Group
from yb_jax.ops.modes import Discretised, zero_order_hold

_LOG_FLOOR = math.log(1e-7)


def learned_poles(
    mixer: Mixer,
    channels: int,
    frequencies: np.ndarray,
    min_step: float,
    max_step: float,
    step_group: Group = "pole",
) -> Discretised:
    """Declares poles that start at `-1/2 + i frequencies`, and a log-uniform step a channel."""
    require_positive(num_modes=frequencies.size, min_step=min_step, max_step=max_step)
    shape = (channels, frequencies.shape[-1])
    log_step = mixer.weight(
        "log_step", initializers.log_of_log_uniform(min_step, max_step), (channels,), step_group
    )
    log_damping = mixer.weight("log_damping", initializers.fixed(math.log(0.5)), shape, "pole")
    frequency = mixer.weight("frequency", initializers.fixed(frequencies), shape, "pole")
    return zero_order_hold(jax.lax.complex(-positive(log_damping), frequency), positive(log_step))


def positive(logarithm: jax.Array) -> jax.Array:
    """A damping or a step from its logarithm. Both are divided by, so neither may reach zero."""
    return jnp.exp(jnp.maximum(logarithm, _LOG_FLOOR))
