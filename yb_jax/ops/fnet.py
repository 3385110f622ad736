"""FNet's parameter-free mixing."""

import functools

import jax.numpy as jnp
import numpy as np

from yb_jax.ops import dft
from yb_jax.ops.arrays import Tokens, widen
from yb_jax.ops.cpu import in_pieces
from yb_jax.ops.precision import exact


def fourier_mix(x: Tokens, normalize: bool = True, backend: str = "auto") -> Tokens:
    """`Re(F_length x F_channels)`: the real part of the 2-D DFT.

    The input is real, so half the frequencies along the length determine the rest.

    Args:
        x: `(..., length, channels)`.
        normalize: make the DFT unitary.
        backend: `auto`, `fft`, `matmul` or `native`.

    Returns:
        An array like `x`.
    """
    return in_pieces(functools.partial(_mixed, normalize=normalize, backend=backend), x)


def _mixed(x: Tokens, normalize: bool, backend: str) -> Tokens:
    length, channels = x.shape[-2:]
    h = widen(x)
    transform = dft.plan(length, backend) or dft.Transform(length)
    spectrum = transform.forward(h)
    wave = np.fft.fft(np.eye(channels)) * ((length * channels) ** -0.5 if normalize else 1)
    axes = "k...c" if transform.radices else "...ck"
    even, odd = (
        jnp.einsum(f"{axes},cd->...kd", part, basis.astype(h.dtype), precision=exact())
        for part, basis in zip(spectrum, (wave.real, wave.imag), strict=True)
    )
    # Frequency `k` gets `even - odd`, and its mirror image `length - k` gets `even + odd`.
    modes = transform.modes
    _, source = np.unique(np.concatenate([modes, -modes % length]), return_index=True)
    return jnp.concatenate([even - odd, even + odd], axis=-2)[..., source, :].astype(x.dtype)
