"""The linear recurrent unit baseline."""

import math
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_positive
from yb_jax.layers import initializers
from yb_jax.layers.periods import nearest_harmonic, partly
from yb_jax.layers.poles import positive
from yb_jax.layers.streaming import StreamingMixer
from yb_jax.ops.arrays import Mask, Tokens, align, real_count, widen
from yb_jax.ops.convolution import AnyFilter, make_filter
from yb_jax.ops.cpu import flat_dot
from yb_jax.ops.documents import ends_of
from yb_jax.ops.modes import powers
from yb_jax.ops.platform import target
from yb_jax.ops.recurrence import (
    as_complex,
    as_pairs,
    backward_recurrence,
    pole_recurrence,
    state_after,
)


class _System(NamedTuple):
    log_pole: jax.Array  # Complex (directions, states).
    gain: jax.Array  # Likewise.
    skip: jax.Array
    into: jax.Array | None = None  # B, as (channels, real parts then imaginary parts).
    out_of: jax.Array | None = None  # C, likewise transposed.


class LRUMixer(StreamingMixer):
    """`h = lambda h + gamma (B x)`, `y = Re(C h) + D x` (Orvieto et al., 2023).

    Each direction has its own `lambda` and `gamma`; they share `B`, `C` and one convolution.

    >>> mixer, x = LRUMixer(num_states=4), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        num_states: complex states; by default as many as there are channels.
        min_radius, max_radius, max_phase: `lambda` starts uniform on this part of a ring.
        dense: full matrices `B` and `C`. False gives the YB paper's baseline: one state per
            channel, no mixing of channels, poles shared by the directions, and a faint output.
        causal: look back only, and allow streaming.
        backend: `auto`, `fft`, `matmul` or `native`.
        period, period_share: the tokens after which the input repeats, or 0; and the share of the
            states that start out repeating with it.
    """

    num_states: int | None = None
    min_radius: float = 0.9
    max_radius: float = 0.999
    max_phase: float = 2 * math.pi
    dense: bool = True
    causal: bool = False
    backend: str = "auto"
    period: int = 0
    period_share: float = 0.5
    uses_period: ClassVar[bool] = True
    can_pack: ClassVar[bool] = True

    @property
    def scans(self) -> bool:
        """On a CPU, a scan beats transforms of twice the length."""
        return self.causal and self.backend in ("auto", "native") and target().platform == "cpu"

    def mix(self, x: Tokens, mask: Mask | None, starts: Mask | None = None) -> Tokens:
        if self.scans or starts is not None:  # A convolution cannot stop at a document's end.
            return super().mix(x, mask, starts)
        system = self._system(x.shape[-1])

        def build() -> AnyFilter:
            waves = system.gain[..., None] * powers(system.log_pole, jnp.arange(x.shape[-2]))
            kernels = (waves if self.dense else waves.real).swapaxes(1, 2)
            return make_filter(kernels[0], None if self.causal else kernels[1], self.backend)

        h = self.once_per_step(build)(_project(x, system.into))
        return _project(h, system.out_of) + align(system.skip, x) * x

    def mix_chunk(
        self, x: Tokens, state: jax.Array, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, jax.Array]:
        system = self._system(x.shape[-1])
        drive, before = widen(_project(x, system.into)), as_pairs(state[..., 0])
        if not self.dense:
            drive = jnp.concatenate([drive, jnp.zeros_like(drive)], axis=-1)
        poles = jnp.exp(system.log_pole)
        h = pole_recurrence(poles[0], drive, before, starts)
        y = align(system.skip, x) * x + _read(system, 0, h, x.dtype)
        if not self.causal:  # The other direction holds only the tokens that are strictly ahead.
            ahead = jnp.concatenate([drive[..., 1:, :], jnp.zeros_like(drive[..., :1, :])], axis=-2)
            ahead = ahead if starts is None else jnp.where(ends_of(starts)[..., None], 0, ahead)
            y += _read(system, 1, backward_recurrence(poles[-1], ahead, starts), x.dtype)
        return y, as_complex(state_after(real_count(x, mask), h, before))[..., None]

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> jax.Array:
        return jnp.zeros(
            (*batch_shape, self._states(channels), 1), jnp.result_type(self.wide_dtype, 1j)
        )

    @nn.nowrap
    def _states(self, channels: int) -> int:
        return channels if self.num_states is None or not self.dense else self.num_states

    @nn.compact
    def _system(self, channels: int) -> _System:
        states, directions = self._states(channels), 1 if self.causal else 2
        require_positive(num_states=states, max_phase=self.max_phase)
        if not 0 <= self.min_radius <= self.max_radius <= 1:
            raise UsageError("The LRU needs 0 <= min_radius <= max_radius <= 1.")
        shape = (directions if self.dense else 1, states)
        on_ring = initializers.uniform_between(
            max(self.min_radius**2, 1e-6),
            min(self.max_radius**2, 1 - 1e-6),
            lambda square: jnp.log(-0.5 * jnp.log(square)),
        )
        phases = initializers.uniform_between(1e-6, self.max_phase, jnp.log)
        if self.period:
            phases = partly(
                phases,
                self.period_share,
                lambda t: jnp.log(nearest_harmonic(jnp.exp(t), self.period)),
            )
        damping = positive(self.weight("nu", on_ring, shape, "recurrence"))
        phase = jnp.exp(self.weight("theta", phases, shape, "recurrence"))
        log_pole = jax.lax.complex(-damping, phase)
        gamma = jnp.sqrt(-jnp.expm1(-2 * damping))
        normal = nn.initializers.normal

        if not self.dense:
            into = self.weight("into", normal(states**-0.5), (2, 1, states), "recurrence")
            out_of = self.weight("out_of", normal(states**-0.5), (2, directions, states), "filter")
            skip = self.weight("skip", nn.initializers.zeros, (channels,), "no_decay")
            return _System(
                log_pole, gamma * jax.lax.complex(*into) * jax.lax.complex(*out_of), skip
            )

        log_gamma = self.weight(
            "log_gamma", initializers.fixed(jnp.log(gamma)), shape, "recurrence"
        )
        return _System(
            log_pole,
            jnp.exp(log_gamma).astype(log_pole.dtype),
            self.weight("skip", normal(1.0), (channels,), "no_decay"),
            self.weight(
                "into", normal((2 * channels) ** -0.5), (channels, 2 * states), "recurrence"
            ),
            self.weight("out_of", normal(states**-0.5), (2 * states, channels), "weight"),
        )


def _read(system: _System, direction: int, h: Tokens, dtype: Any) -> Tokens:
    gain = system.gain[direction]
    if system.out_of is None:
        return (align(gain, h) * as_complex(h)).real
    # The gain is real here, so it can join the matrix.
    return _project(h.astype(dtype), jnp.tile(gain.real, 2)[:, None] * system.out_of)


def _project(x: Tokens, matrix: jax.Array | None) -> Tokens:
    return x if matrix is None else flat_dot(x, matrix.astype(x.dtype))
