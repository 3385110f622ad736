"""A flow of rigid shifts."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import require_choice
from yb_jax.layers import initializers
from yb_jax.layers.base import FlowMixer
from yb_jax.layers.periods import partly
from yb_jax.ops.flows import Generator, spectral_generator
from yb_jax.ops.parameterizations import shift_phase


class YBDirectedMixer(FlowMixer):
    """Shifts each channel around the ring by a learned amount, without dispersion.

    It is the spectral flow of Khilar (2026) with a linear phase: a shift by `d` tokens multiplies
    frequency `f` by `exp(-2 pi i f d s)`.

    At a single training length, one token and `1 / length` of the sequence are the same shift.
    To carry a model to other lengths, choose the unit in which the task stays the same.

    >>> mixer, x = YBDirectedMixer(unit="fraction", grid=10), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        unit: `tokens`, `fraction` (of the length), or `both` for half the channels each.
        init_scale: the deviation of the initial shifts in tokens. Fractions start uniform.
        grid: unless 0, fractions are rounded to multiples of `1 / grid`, and their gradient
            passes straight through. An error too small to see at 16 tokens is a whole token at
            1,024, so set this to the training length if the model must run far beyond it.
        backend: `auto`, `fft`, `matmul` or `native`.
        period: the tokens after which the input repeats; 0 for none. Half of the shifts in tokens
            start that much further out.
    """

    unit: str = "both"
    init_scale: float = 1.0
    grid: int = 0
    backend: str = "auto"
    period: int = 0
    uses_period: ClassVar[bool] = True

    @nn.compact
    def generator(self, length: int, channels: int) -> Generator:
        in_fractions = {"tokens": 0, "fraction": channels, "both": channels // 2}
        require_choice("unit", self.unit, in_fractions)
        count, shifts = in_fractions[self.unit], []
        if count < channels:
            init = partly(
                nn.initializers.normal(self.init_scale),
                0.5,
                lambda d: d + self.period * jnp.sign(d),
            )
            shifts.append(self.weight("tokens", init, (channels - count,), "no_decay"))
        if count:
            uniform = initializers.uniform_between(-0.5, 0.5)
            fraction = self.weight("fraction", uniform, (count,), "pole")
            if self.grid:
                fixed = jax.lax.stop_gradient(fraction)
                fraction = jnp.round(fixed * self.grid) / self.grid + (fraction - fixed)
            shifts.append(length * fraction)
        phase = shift_phase(jnp.concatenate(shifts), length)
        return spectral_generator(phase, length, backend=self.backend)
