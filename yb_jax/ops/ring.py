"""A circular convolution in one C++ kernel, for the spectral flows and the long convolutions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from yb_jax.ops import dft, native
from yb_jax.ops.arrays import PerFrequency, Tokens, align, widen


def is_chosen(backend: str, size: int, channels: int, like: jax.Array) -> bool:
    """The kernel takes channels in pairs, on a ring whose size has no prime factor above 7."""
    is_smooth = pow(2 * 3 * 5 * 7, size.bit_length(), size) == 0
    return backend == "native" and is_smooth and channels % 2 == 0 and native.serves(like)


class RingFilter(NamedTuple):
    """`irfft(direct * z + cross * J z)` for `z = rfft(x)`, with `x` padded to the ring's size.

    `J` turns each pair of channels `(a, b)` into `(-b, a)`, as `Transform.swap_pairs` does.

    Attributes:
        direct, cross: `(frequencies, 2, channels)`, with the real part and then the imaginary.
    """

    transform: dft.Transform
    direct: jax.Array
    cross: jax.Array | None

    @classmethod
    def of(cls, size: int, direct: PerFrequency, cross: PerFrequency | None) -> "RingFilter":
        """From complex responses."""
        parts = jax.tree.map(lambda z: jnp.stack([z.real, z.imag], axis=1), (direct, cross))
        return cls(dft.Transform(size), *parts)

    def __call__(self, x: Tokens) -> Tokens:
        h, size = widen(x), self.transform.size
        if native.serves(h) and h.shape[-1] == self.direct.shape[-1]:
            arrays = h.reshape(-1, *x.shape[-2:]), self.direct, self.cross
            return (
                native.call("ring", arrays, (0,), jnp.int32(size))[0]
                .reshape(x.shape)
                .astype(x.dtype)
            )
        z = jnp.fft.rfft(h, size, axis=-2)
        y = z * align(self.direct[:, 0] + 1j * self.direct[:, 1], z)
        if self.cross is not None:
            first, second = jnp.split(z, 2, axis=-1)
            turned = jnp.concatenate([-second, first], axis=-1)
            y += turned * align(self.cross[:, 0] + 1j * self.cross[:, 1], z)
        return jnp.fft.irfft(y, size, axis=-2)[..., : x.shape[-2], :].astype(x.dtype)
