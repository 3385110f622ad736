"""The real discrete Fourier transform along the length, with two back ends.

`fft` is the plain reference. `matmul` is the same transform as a few stages of small real
matrix products: it runs on a TPU's matrix unit, and, unlike an FFT, the compiler can
partition it over a sharded batch without gathering the batch first.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import require_choice
from yb_jax.ops.arrays import PerFrequency, Tokens, align
from yb_jax.ops.cpu import over_batch, times_constants
from yb_jax.ops.platform import target

BACKENDS = ("auto", "fft", "matmul", "native")  # `native` is `auto` wherever ring.py cannot serve.

# A stage costs its radix in multiplications per value, and one pass over memory. A matrix
# unit makes the first nearly free, so a TPU takes fewer, wider stages.
_TARGET_RADIX = {"tpu": 64}
_DEFAULT_RADIX = 16
_LARGEST_RADIX = 128


class Spectrum(NamedTuple):
    """Fourier coefficients, laid out as their transform leaves them, which saves transposing.

    Each part is `(..., channels, frequencies)` from an FFT, and `(frequencies, ..., channels)`
    from matmuls.
    """

    real: jax.Array
    imag: jax.Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Transform:
    """A DFT on a ring of `size` points: staged by `radices`, or an FFT if there are none."""

    size: int
    radices: tuple[int, ...] = ()

    @property
    def modes(self) -> np.ndarray:
        """The frequency indices of a spectrum, in its order."""
        return _stages(self.radices).modes if self.radices else np.arange(self.size // 2 + 1)

    @property
    def channel_axis(self) -> int:
        return -1 if self.radices else -2

    def forward(self, x: Tokens) -> Spectrum:
        """Transforms `x`, taken as zero beyond its length."""
        if not self.radices:
            z = jnp.fft.rfft(x.mT, self.size)
            return Spectrum(z.real, z.imag)
        first, *later = _stages(self.radices).forward
        stride = self.size // self.radices[0]
        rows = -(-x.shape[-2] // stride)  # Rows that are all padding are never multiplied.
        h = jnp.moveaxis(x, -2, 0)
        h = jnp.pad(h, [(0, rows * stride - len(h))] + [(0, 0)] * (h.ndim - 1))
        for matrix in (first[:, :, :rows], *later):
            h = _apply_stage(matrix, h)
        h = h.reshape(len(h) // 2, 2, *h.shape[1:])
        return Spectrum(h[:, 0], h[:, 1])

    def inverse(self, spectrum: Spectrum, length: int) -> Tokens:
        """The first `length` points of the signal that has this spectrum."""
        if not self.radices:
            return jnp.fft.irfft(jax.lax.complex(*spectrum), self.size)[..., :length].mT
        *earlier, last = _stages(self.radices).inverse
        rows = -(-length // (self.size // self.radices[0]))
        h = jnp.stack(spectrum, axis=1).reshape(2 * len(spectrum.real), *spectrum.real.shape[1:])
        for matrix in (*earlier, last[:, :rows]):
            h = _apply_stage(matrix, h)
        return jnp.moveaxis(h[:length], 0, -2)

    def arrange(self, values: PerFrequency, *, odd: bool = False) -> jax.Array:
        """Lays out an even or odd function of frequency, given in `rfft` order, as a spectrum."""
        if not self.radices:
            return values.T
        mirrored = self.modes > self.size // 2
        arranged = values[np.where(mirrored, self.size - self.modes, self.modes)]
        return jnp.where(mirrored[:, None], -arranged, arranged) if odd else arranged

    def over_batch(self, values: jax.Array, like: jax.Array) -> jax.Array:
        """Shapes one part of an unbatched spectrum to broadcast against a batched one."""
        return over_batch(values, like, axis=1 if self.radices else 0)

    def swap_pairs(self, z: Spectrum) -> Spectrum:
        """Multiplies by `i`, where channel `c + channels // 2` is the imaginary part of `c`.

        An odd channel out has no partner and maps to zero.
        """
        shape, axis = z.real.shape, self.channel_axis % z.real.ndim
        pairs, single = divmod(shape[axis], 2)
        signs = jnp.array([-1, 1], z.real.dtype).reshape(2, *[1] * (len(shape) - axis))

        def turn(part: jax.Array) -> jax.Array:
            # Reversing an axis of two vectorises on a CPU, where joining two slices does not.
            paired = jax.lax.slice_in_dim(part, 0, 2 * pairs, axis=axis)
            halves = paired.reshape(*shape[:axis], 2, pairs, *shape[axis + 1 :])
            turned = (jnp.flip(halves, axis) * align(signs, halves)).reshape(paired.shape)
            return jnp.pad(turned, [(0, single * (n == axis)) for n in range(len(shape))])

        return Spectrum(*map(turn, z))


def plan(size: int, backend: str = "auto") -> Transform | None:
    """A transform of exactly `size` points, or None if `matmul` cannot stage that size."""
    require_choice("backend", backend, BACKENDS)
    radices = _radices(size, _TARGET_RADIX.get(target().platform, _DEFAULT_RADIX))
    if backend == "fft" or (backend != "matmul" and target().prefers_fft(radices)):
        return Transform(size)
    return Transform(size, radices) if max(radices) <= _LARGEST_RADIX else None


def plan_at_least(size: int, backend: str = "auto") -> Transform:
    """A transform of the smallest size from `size` up that has only small factors."""
    power = 1 << max(0, (size - 1).bit_length() - 4)
    transform = plan(
        min(n * power for n in (*range(1, 11), 12, 14, 16) if n * power >= size), backend
    )
    assert transform is not None
    return transform


@functools.cache
def _radices(size: int, near: int) -> tuple[int, ...]:
    """Factors `size` into as few, and as equal, radices as stay close to `near`."""
    primes, rest = [], size
    for prime in range(2, math.isqrt(size) + 1):
        while rest % prime == 0:
            primes.append(prime)
            rest //= prime
    radices = [1] * max(1, math.ceil(math.log(size, near) - 1e-9))
    for prime in sorted([*primes, rest], reverse=True):
        radices[radices.index(min(radices))] *= prime
    return tuple(sorted((r for r in radices if r > 1), reverse=True)) or (1,)


class _Stages(NamedTuple):
    forward: list[np.ndarray]
    inverse: list[np.ndarray]
    modes: np.ndarray


@functools.lru_cache(maxsize=16)
def _stages(radices: tuple[int, ...]) -> _Stages:
    """Cooley-Tukey with the twiddle factors folded in: one matrix per frequency found so far.

    The input is real, so the first stage keeps half its outputs. The rest are their conjugates,
    which the inverse restores by counting the kept ones twice.
    """
    first = radices[0]
    modes, period, forward = np.zeros(1, int), 1, []
    for index, radix in enumerate(radices):
        modes = modes[:, None] + period * np.arange(radix if index else radix // 2 + 1)
        period *= radix
        wave = np.exp(-2j * np.pi * (modes[..., None] * np.arange(radix) % period) / period)
        if index:
            wave = np.concatenate([wave, 1j * wave], axis=-1)
        parts = np.stack([wave.real, wave.imag], axis=2)
        forward.append(parts.reshape(len(modes), -1, wave.shape[-1]))
        modes = modes.ravel()
    copies = np.where(2 * np.arange(first // 2 + 1) % first == 0, 1, 2).repeat(2)
    inverse = [matrix.transpose(0, 2, 1) for matrix in reversed(forward)]
    inverse[-1] = inverse[-1] * copies / period
    return _Stages(forward, inverse, modes)


def _apply_stage(matrix: np.ndarray, h: jax.Array) -> jax.Array:
    groups, outputs, inputs = matrix.shape
    rest = len(h) // (groups * inputs)
    columns = (rest, *h.shape[1:])
    # One axis of columns spares the backward pass a transposition, but would hide a sharding.
    blocks = h.reshape(groups, inputs, *((math.prod(columns),) if target().one_device else columns))
    return times_constants(matrix, blocks).reshape(groups * outputs * rest, *h.shape[1:])
