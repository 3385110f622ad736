"""An orthogonal flow that starts with filters at many time scales."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.layers.base import FlowMixer
from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.poles import MAX_STEP, MIN_STEP, learned_poles
from yb_jax.ops.flows import Generator, spectral_generator
from yb_jax.ops.parameterizations import pole_phase

# On a short ring a response starts faded by half way round. One that wraps fits no other length.
_SHORT_RING, _FADED = 256, 24


class YBMultiscaleMixer(FlowMixer):
    """`exp(i s phi(f))` on pairs of channels read as one complex field `x_a + i x_b`.

    `phi` is twice the real part of an S4D-style frequency response. Its odd part disperses both
    channels, as in `yb`. Its even part turns one channel into the other by frequency, so that
    each output can be a low-pass or a high-pass filter while the pair loses nothing. Channel `c`
    pairs with `c + channels // 2`; an odd one out is only dispersed. It joins the spectral flow of
    Khilar (2026) and the poles of S4D (Gu et al., 2022).

    >>> mixer, x = YBMultiscaleMixer(num_modes=4), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        num_modes: poles for each pair.
        init_scale: the deviation of each part of their initial complex weights.
        min_step, max_step: the range of initial step sizes; a time scale is `2 / step` tokens.
        dispersion, rotation: factors on the odd and the even part of `phi`.
        learn_magnitude: also scale each frequency. Still a group in `s`, but not orthogonal.
        backend: `auto`, `fft`, `matmul` or `native`.
        period, period_share: the tokens after which the input repeats, or 0; and the share of the
            pairs that start out repeating with it.
    """

    num_modes: int = 32
    init_scale: float = 0.8
    min_step: float = MIN_STEP
    max_step: float = MAX_STEP
    dispersion: float = 1.0
    rotation: float = 1.0
    learn_magnitude: bool = False
    backend: str = "auto"
    period: int = 0
    period_share: float = 0.5
    uses_period: ClassVar[bool] = True

    @property
    def guarantees(self) -> Guarantee:
        return Guarantee.FLOW if self.learn_magnitude else super().guarantees

    @nn.compact
    def generator(self, length: int, channels: int) -> Generator:
        pairs, fields = channels // 2, (channels + 1) // 2
        harmonics = np.arange(self.num_modes) - self.num_modes // 2
        least = _FADED / length if length < _SHORT_RING else 0
        poles = learned_poles(self, fields, np.pi * harmonics, least=least)
        shape = (2, fields, self.num_modes)

        def response(name: str, scale: float) -> tuple[jax.Array, jax.Array]:
            weights = self.weight(name, nn.initializers.normal(scale), shape, "filter")
            gains = jax.lax.complex(*weights) * poles.input_gain
            return pole_phase(gains, poles.log_pole, length)

        def per_channel(values: jax.Array) -> jax.Array:
            return jnp.concatenate([values[:, :pairs], values], axis=1)

        odd, even = response("weights", self.init_scale)
        log_gain = None
        if self.learn_magnitude:
            log_gain = per_channel(jnp.tanh(response("magnitude", 0.0)[1]))
        return spectral_generator(
            per_channel(self.dispersion * odd),
            length,
            pair_angle=self.rotation * even[:, :pairs],
            log_gain=log_gain,
            backend=self.backend,
        )
