"""The FNet baseline."""

from yb_jax.layers.base import Mixer
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.fnet import fourier_mix


class FNetMixer(Mixer):
    """The real part of the 2-D DFT over length and channels (Lee-Thorp et al., 2022).

    Attributes:
        normalize: use the unitary DFT. FNet itself normalises after each residual sum; in a
            pre-norm block the unscaled DFT, which the YB paper ran, drowns the residual stream.
        backend: `auto`, `fft` or `matmul`.
    """

    normalize: bool = True
    backend: str = "auto"

    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        return fourier_mix(x, self.normalize, self.backend)
