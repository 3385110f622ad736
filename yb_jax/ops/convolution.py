"""Convolutions as long as the sequence, by transform."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from yb_jax.ops import dft, ring
from yb_jax.ops.arrays import Tokens, widen
from yb_jax.ops.cpu import in_pieces


class Filter(NamedTuple):
    """A kernel in the frequency domain. `cross` is the imaginary part of a complex kernel."""

    transform: dft.Transform
    direct: dft.Spectrum
    cross: dft.Spectrum | None

    def __call__(self, x: Tokens) -> Tokens:
        return in_pieces(self._convolve, x)

    def _convolve(self, x: Tokens) -> Tokens:
        spectrum = self.transform.forward(widen(x))
        real, imag = self._multiply(spectrum, self.direct)
        if self.cross is not None:
            turned = self._multiply(self.transform.swap_pairs(spectrum), self.cross)
            real, imag = real + turned.real, imag + turned.imag
        return self.transform.inverse(dft.Spectrum(real, imag), x.shape[-2]).astype(x.dtype)

    def _multiply(self, z: dft.Spectrum, response: dft.Spectrum) -> dft.Spectrum:
        real, imag = (self.transform.over_batch(part, z.real) for part in response)
        return dft.Spectrum(z.real * real - z.imag * imag, z.real * imag + z.imag * real)


AnyFilter = Filter | ring.RingFilter


def make_filter(
    past: jax.Array, future: jax.Array | None = None, backend: str = "auto"
) -> AnyFilter:
    """Prepares `y[t] = sum_l past[l] x[t - l] + sum_l future[l] x[t + 1 + l]`.

    Both directions share one convolution, on a ring long enough that nothing wraps around.

    Args:
        past: `(length, channels)`. If it is complex, the input has twice as many channels:
            the real parts, then the imaginary parts.
        future: like `past`, or None for a causal filter.
        backend: one of `dft.BACKENDS`.
    """
    length, channels = past.shape
    transform = dft.plan_at_least(2 * length - 1, backend)
    kernel = past
    if future is not None:
        gap = jnp.zeros((transform.size - 2 * length + 1, channels), past.dtype)
        kernel = jnp.concatenate([past, gap, future[: length - 1][::-1]])
    is_complex = jnp.iscomplexobj(kernel)
    if ring.is_chosen(
        backend, transform.size, 2 * channels if is_complex else channels, kernel.real
    ):
        parts = (
            (jnp.tile(kernel.real, 2), jnp.tile(kernel.imag, 2)) if is_complex else (kernel, None)
        )
        responses = jax.tree.map(lambda part: jnp.fft.rfft(part, transform.size, axis=0), parts)
        return ring.RingFilter.of(transform.size, *responses)
    if not is_complex:
        return Filter(transform, transform.forward(widen(kernel)), None)
    direct, cross = (
        dft.Spectrum(*(jnp.concatenate([part, part], transform.channel_axis) for part in spectrum))
        for spectrum in map(transform.forward, (kernel.real, kernel.imag))
    )
    return Filter(transform, direct, cross)


def long_convolution(
    x: Tokens, past: jax.Array, future: jax.Array | None = None, backend: str = "auto"
) -> Tokens:
    """`y[t] = sum_l past[l] x[t - l] + sum_l future[l] x[t + 1 + l]`.

    Args:
        x: `(..., length, channels)`.
        past: `(length, channels)`.
        future: like `past`, or None for a causal filter.
        backend: `auto`, `fft`, `matmul` or `native`.

    Returns:
        An array like `x`.
    """
    return make_filter(past, future, backend)(x)
