"""Orthogonal flows `U(s) = exp(s K)` along the length.

A generator `K` splits its flow in three: `encode` into the basis where the flow is cheap,
`propagator(s)` in that basis, and `decode`. Many budgets can then share one encoding.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError
from yb_jax.ops import dft, ring
from yb_jax.ops.arrays import Matrix, PerFrequency, Scalar, Tokens, widen
from yb_jax.ops.convolution import Filter, make_filter
from yb_jax.ops.exponential import expm, require_square
from yb_jax.ops.precision import exact


class Generator(Protocol):
    """A pytree that generates a one-parameter group of maps on `(..., length, channels)`."""

    def encode(self, x: Tokens) -> Any: ...

    def propagator(self, s: Scalar) -> Any:
        """A pytree that, called on an encoding, advances it by `s`."""

    def decode(self, encoded: Any) -> Tokens: ...


def flow(generator: Generator, x: Tokens, s: Scalar = 1.0) -> Tokens:
    """Applies `exp(s K)` to `x`.

    >>> phase = jnp.array([[0.0], [-2 * jnp.pi / 3]])  # A shift by one on a ring of three.
    >>> x = jnp.array([[1.0], [2.0], [3.0]])
    >>> flow(spectral_generator(phase, length=3), x).round().ravel().tolist()
    [3.0, 1.0, 2.0]

    Args:
        generator: `K`, as from `spectral_generator` or `DenseGenerator`.
        x: `(..., length, channels)`.
        s: the budget.

    Returns:
        An array like `x`.
    """
    return generator.decode(generator.propagator(s)(generator.encode(x))).astype(x.dtype)


class _TokenBasis:
    """For generators that act on the tokens as they are."""

    @property
    def length(self) -> int:
        raise NotImplementedError

    def encode(self, x: Tokens) -> Tokens:
        _require_length(self.length, x)
        return widen(x)

    def decode(self, encoded: Tokens) -> Tokens:
        return encoded


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseGenerator(_TokenBasis):
    """An antisymmetric `(length, length)` matrix, shared by all channels."""

    matrix: Matrix

    @property
    def length(self) -> int:
        require_square(self.matrix)
        return len(self.matrix)

    def propagator(self, s: Scalar) -> Callable[[Tokens], Tokens]:
        return jax.tree_util.Partial(_left_multiply, expm(s * widen(self.matrix)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SpectralGenerator:
    """A circulant generator, which is diagonal in frequency. See `spectral_generator`."""

    transform: dft.Transform
    phase: jax.Array  # These three are laid out by `transform.arrange`.
    pair_angle: jax.Array | None
    log_gain: jax.Array | None

    def encode(self, x: Tokens) -> dft.Spectrum:
        _require_length(self.transform.size, x)
        return self.transform.forward(widen(x))

    def propagator(self, s: Scalar) -> "_SpectralPropagator":
        return _SpectralPropagator(
            self.transform,
            _Angle.of(s * self.phase),
            None if self.pair_angle is None else _Angle.of(s * self.pair_angle),
            None if self.log_gain is None else jnp.exp(s * self.log_gain),
        )

    def decode(self, encoded: dft.Spectrum) -> Tokens:
        return self.transform.inverse(encoded, self.transform.size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _UnrolledGenerator(_TokenBasis):
    """A circulant flow as a long convolution, for lengths with a large prime factor."""

    ring: SpectralGenerator

    @property
    def length(self) -> int:
        return self.ring.transform.size

    def propagator(self, s: Scalar) -> Filter:
        phase = self.ring.phase
        impulse = dft.Spectrum(jnp.ones_like(phase), jnp.zeros_like(phase))
        propagator = self.ring.propagator(s)
        response = propagator._replace(pair_angle=None)(impulse)

        def unroll(weight: Scalar, parts: Iterable[jax.Array]) -> Any:
            kernel = self.ring.decode(dft.Spectrum(*(weight * part for part in parts)))
            return make_filter(kernel, kernel[::-1], backend="matmul")

        if propagator.pair_angle is None:
            return unroll(1.0, response)
        swap_pairs = self.ring.transform.swap_pairs
        signs = swap_pairs(impulse).real
        cross = unroll(signs * propagator.pair_angle.sin, swap_pairs(response)).direct
        return unroll(propagator.pair_angle.cos, response)._replace(cross=cross)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _NativeGenerator(_TokenBasis):
    """A circulant flow in the C++ kernel. Its arrays are those of `spectral_generator`."""

    phase: PerFrequency
    pair_angle: PerFrequency | None
    log_gain: PerFrequency | None
    size: int = dataclasses.field(metadata={"static": True})

    @property
    def length(self) -> int:
        return self.size

    def propagator(self, s: Scalar) -> ring.RingFilter:
        turn = jax.lax.complex(jnp.cos(s * self.phase), jnp.sin(s * self.phase))
        turn = turn if self.log_gain is None else turn * jnp.exp(s * self.log_gain)
        if self.pair_angle is None:
            return ring.RingFilter.of(self.size, turn, None)
        angle = s * self.pair_angle
        return ring.RingFilter.of(self.size, turn * jnp.cos(angle), turn * jnp.sin(angle))


def spectral_generator(
    phase: PerFrequency,
    length: int,
    *,
    pair_angle: PerFrequency | None = None,
    log_gain: PerFrequency | None = None,
    backend: str = "auto",
) -> Generator:
    """The generator of `y = irfft(exp(i s phase) * rfft(x))` on a ring of `length` tokens.

    Args:
        phase: `(length // 2 + 1, channels)`. Its values at DC and Nyquist are taken as zero.
        length: the number of tokens.
        pair_angle: `(length // 2 + 1, channels // 2)`. At each frequency, turns channel `c`
            into channel `c + channels // 2`. The two must have the same phase and gain, or the
            result is orthogonal but not a group.
        log_gain: like `phase`. Scales each mode, which gives up orthogonality.
        backend: one of `dft.BACKENDS`.

    Returns:
        A `Generator`, for `flow`.
    """
    modes = np.arange(length // 2 + 1)
    if phase.ndim != 2 or len(phase) != len(modes):
        raise UsageError(
            f"Length {length} needs a phase of shape ({len(modes)}, channels), not {phase.shape}."
        )
    # These two modes are real, so a phase on them would shrink them instead of turning them.
    phase = jnp.where((2 * modes % length == 0)[:, None], 0, widen(phase))
    if pair_angle is not None:
        single = jnp.zeros_like(phase[:, : phase.shape[1] % 2])
        pair_angle = jnp.concatenate([pair_angle, pair_angle, single], axis=1)
    if ring.is_chosen(backend, length, phase.shape[1], phase):
        return _NativeGenerator(phase, pair_angle, log_gain, length)
    planned = dft.plan(length, backend)
    transform = planned or dft.Transform(length)
    generator = SpectralGenerator(
        transform,
        transform.arrange(phase, odd=True),
        None if pair_angle is None else transform.arrange(pair_angle),
        None if log_gain is None else transform.arrange(log_gain),
    )
    if planned is None:
        return _UnrolledGenerator(generator)
    return generator


class _Angle(NamedTuple):
    """An angle with its cosine and sine, so that micro-batches do not recompute them."""

    radians: jax.Array
    cos: jax.Array
    sin: jax.Array

    @classmethod
    def of(cls, radians: jax.Array) -> "_Angle":
        return cls(radians, jnp.cos(radians), jnp.sin(radians))


class _SpectralPropagator(NamedTuple):
    transform: dft.Transform
    phase: _Angle
    pair_angle: _Angle | None
    gain: jax.Array | None

    def __call__(self, z: dft.Spectrum) -> dft.Spectrum:
        phase, pair_angle, gain = jax.tree.map(
            lambda values: self.transform.over_batch(values, z.real),
            (self.phase, self.pair_angle, self.gain),
        )
        z = _rotate(_times_i, z, phase)
        if pair_angle is not None:
            z = _rotate(self.transform.swap_pairs, z, pair_angle)
        return z if gain is None else dft.Spectrum(gain * z.real, gain * z.imag)


_Turn = Callable[[dft.Spectrum], dft.Spectrum]


def _times_i(z: dft.Spectrum) -> dft.Spectrum:
    return dft.Spectrum(-z.imag, z.real)


def _rotate_plainly(turn: _Turn, z: dft.Spectrum, angle: _Angle) -> dft.Spectrum:
    """`exp(angle J) z`, where `turn` applies a quarter turn `J`."""
    return dft.Spectrum(*(angle.cos * a + angle.sin * b for a, b in zip(z, turn(z), strict=True)))


_rotate = jax.custom_jvp(_rotate_plainly, nondiff_argnums=(0,))


@_rotate.defjvp
def _rotate_jvp(turn: _Turn, primals: Any, tangents: Any) -> tuple[dft.Spectrum, dft.Spectrum]:
    """`d(U z) = U dz + d(angle) J U z`.

    Transposed, this is the inverse flow of the cotangent, and a single sum for the angle that
    needs the output alone. As a JVP, it keeps forward mode and higher derivatives.
    """
    (z, angle), (dz, dangle) = primals, tangents
    out = _rotate(turn, z, angle)
    parts = zip(_rotate_plainly(turn, dz, angle), turn(out), strict=True)
    return out, dft.Spectrum(*(moved + dangle.radians * turned for moved, turned in parts))


def _left_multiply(matrix: Matrix, x: Tokens) -> Tokens:
    return jnp.einsum("lm,...mc->...lc", matrix, x, precision=exact())


def _require_length(length: int, x: Tokens) -> None:
    if x.shape[-2] != length:
        raise UsageError(
            f"This generator acts on {length} tokens, but the input has {x.shape[-2]}."
            " Pad or cut the input, or build the generator for that length."
        )
