"""The bank of S4D poles that `s4d_lin`, `s5` and `yb_multiscale` learn."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import require_positive
from yb_jax.layers import initializers
from yb_jax.layers.groups import Group
from yb_jax.layers.periods import nearest_harmonic, partly
from yb_jax.ops.modes import Discretised, zero_order_hold

MIN_STEP, MAX_STEP = 1e-3, 1e-1
_LOG_FLOOR = math.log(1e-7)


def learned_poles(
    mixer: Any, channels: int, frequencies: np.ndarray, step_group: Group = "pole", least: float = 0
) -> Discretised:
    """Declares poles that start at `-1/2 + i frequencies`, and a log-uniform step a channel.

    `mixer` has `min_step`, `max_step`, `period` and `period_share`. That share of the channels
    starts at a step at which their modes repeat after the period, unless the user's own range of
    steps excludes it. Within the default range, no step starts below `least`.
    """
    low, high, period = mixer.min_step, mixer.max_step, mixer.period
    require_positive(num_modes=frequencies.size, min_step=low, max_step=high)

    def repeating(log_step: jax.Array) -> jax.Array:
        if frequencies.ndim == 1:  # A bank of S4D's modes, at multiples of pi.
            moved = jnp.full_like(log_step, math.log(2 / period))
        else:
            speed = abs(frequencies[:, 0]).astype(log_step.dtype)
            moved = jnp.log(nearest_harmonic(jnp.exp(log_step) * speed, period) / speed)
        is_allowed = (math.log(low) <= moved) & (moved <= math.log(high))
        return jnp.where(is_allowed | ((low, high) == (MIN_STEP, MAX_STEP)), moved, log_step)

    if least and (low, high) == (MIN_STEP, MAX_STEP):
        init = initializers.log_of_log_uniform(least, max(high, 2 * least))
    else:
        init = initializers.log_of_log_uniform(low, high)
    init = partly(init, mixer.period_share, repeating) if period else init
    shape = (channels, frequencies.shape[-1])
    log_step = mixer.weight("log_step", init, (channels,), step_group)
    log_damping = mixer.weight("log_damping", initializers.fixed(math.log(0.5)), shape, "pole")
    frequency = mixer.weight("frequency", initializers.fixed(frequencies), shape, "pole")
    return zero_order_hold(jax.lax.complex(-positive(log_damping), frequency), positive(log_step))


def positive(logarithm: jax.Array) -> jax.Array:
    """A damping or a step from its logarithm. Both are divided by, so neither may reach zero."""
    return jnp.exp(jnp.maximum(logarithm, _LOG_FLOOR))
