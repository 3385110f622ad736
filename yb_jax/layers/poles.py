"""The bank of S4D-Lin poles that `s4d_lin` and `yb_multiscale` both learn."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import require_positive
from yb_jax.layers import initializers
from yb_jax.layers.base import Mixer
from yb_jax.ops.modes import Discretised, zero_order_hold


def learned_poles(
    mixer: Mixer, channels: int, harmonics: np.ndarray, min_step: float, max_step: float
) -> Discretised:
    """Declares poles that start at `-1/2 + i pi harmonics`, and a log-uniform step a channel."""
    require_positive(num_modes=len(harmonics), min_step=min_step, max_step=max_step)
    shape = (channels, len(harmonics))
    log_step = mixer.weight(
        "log_step", initializers.log_of_log_uniform(min_step, max_step), (channels,), "pole"
    )
    log_damping = mixer.weight("log_damping", initializers.fixed(math.log(0.5)), shape, "pole")
    frequency = mixer.weight("frequency", initializers.fixed(np.pi * harmonics), shape, "pole")
    return zero_order_hold(jax.lax.complex(-jnp.exp(log_damping), frequency), jnp.exp(log_step))
