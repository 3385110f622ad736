"""The FNet baseline."""

from yb_jax.layers.base import NonCausalMixer
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.fnet import fourier_mix


class FNetMixer(NonCausalMixer):
    """`y = Re(DFT(x))`, transforming both the length and the channels (Lee-Thorp et al., 2022).

    >>> import jax.numpy as jnp
    >>> y = FNetMixer(normalize=True).apply({}, jnp.ones((2, 2)))
    >>> bool(jnp.allclose(y, jnp.array([[2, 0], [0, 0]]), atol=1e-6))
    True

    Attributes:
        normalize: use the unitary DFT. FNet itself normalises after each residual sum; in a
            pre-norm block the unscaled DFT, which the YB paper ran, drowns the residual stream.
        backend: `auto`, `fft` or `matmul`.
    """

    normalize: bool = True
    backend: str = "auto"

    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        return fourier_mix(x, self.normalize, self.backend)
