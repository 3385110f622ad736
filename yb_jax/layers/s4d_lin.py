"""The S4D-Lin baseline."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import require_choice
from yb_jax.layers.poles import MAX_STEP, MIN_STEP, learned_poles
from yb_jax.layers.streaming import StreamingMixer
from yb_jax.ops.arrays import Mask, Tokens, align, by_example, real_count
from yb_jax.ops.convolution import AnyFilter, make_filter
from yb_jax.ops.modes import mode_kernel, mode_recurrence, power


class S4DLinMixer(StreamingMixer):
    """A diagonal state-space model per channel (Gu et al., 2022), plus a skip term.

    `K[l] = 2 Re sum_n C_n (exp(dt A_n) - 1) / A_n exp(l dt A_n)`, with `A_n = -1/2 + i pi n` at
    first. The two directions share their poles.

    >>> mixer, x = S4DLinMixer(poles="inv"), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        num_modes: complex modes per channel.
        init_scale, skip_scale: the initial deviations of the complex weights `C` and the skip.
        min_step, max_step: the range of the initial `dt`.
        discretize: keep the factor `(exp(dt A) - 1) / A`. The YB paper's baseline omits it,
            which makes the output many times too large.
        causal: look back only, and allow streaming.
        backend: `auto`, `fft`, `matmul` or `native`.
        poles: `lin`, or `inv` for S4D-Inv's start, which Path-X needs:
            `A_n = -1/2 + i (N / pi) (N / (2n + 1) - 1)` with `N = 2 num_modes`.
        centered: take off the response to a constant, so `y[t] = sum_l K[l] (x[t - l] - x[t])`.
            The skip term then cancels, and has no parameter.
        period, period_share: the tokens after which the input repeats, or 0; and the share of the
            channels that start out repeating with it.
    """

    num_modes: int = 32
    init_scale: float = 1.0
    skip_scale: float = 1.0
    min_step: float = MIN_STEP
    max_step: float = MAX_STEP
    discretize: bool = True
    causal: bool = False
    backend: str = "auto"
    poles: str = "lin"
    centered: bool = False
    period: int = 0
    period_share: float = 0.5
    uses_period: ClassVar[bool] = True
    kernel_groups: ClassVar[tuple[Any, ...]] = ("filter",)

    def mix(self, x: Tokens, mask: Mask | None, starts: Mask | None = None) -> Tokens:
        length, channels = x.shape[-2:]
        weights, log_pole, skip = self._system(channels)

        def build() -> tuple[AnyFilter, jax.Array | None]:
            kernels = mode_kernel(weights, log_pole, length)
            future = None if self.causal else kernels[1]
            convolve = make_filter(kernels[0].at[0].add(skip), future, self.backend)
            return convolve, convolve(jnp.ones_like(kernels[0])) if self.centered else None

        convolve, to_constant = self.once_per_step(build)
        return convolve(x) if to_constant is None else convolve(x) - align(to_constant, x) * x

    def mix_chunk(self, x: Tokens, state: jax.Array, mask: Mask | None) -> tuple[Tokens, jax.Array]:
        weights, log_pole, skip = self._system(x.shape[-1])
        count, modes = real_count(x, mask), state[..., : self.num_modes]
        y, later = mode_recurrence(x, modes, weights[0], log_pole, count, self.backend)
        if not self.centered:
            return y + align(skip, x) * x, later
        # The response to a constant is a geometric sum, over the tokens that have been seen.
        seen, total = state[..., -1:].real, -weights[0] / jnp.expm1(log_pole)
        unseen = align(total, modes) * power(align(log_pole, modes), seen + 1)
        to_constant = align(total.real.sum(-1), x) - mode_kernel(unseen, log_pole, x.shape[-2])
        seen += by_example(count, seen)
        return y - to_constant * x, jnp.concatenate([later, seen.astype(later.dtype)], axis=-1)

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> jax.Array:
        modes = self.num_modes + self.centered  # The last then counts the tokens.
        return jnp.zeros((*batch_shape, channels, modes), jnp.result_type(self.wide_dtype, 1j))

    @nn.compact
    def _system(self, channels: int) -> tuple[jax.Array, jax.Array, jax.Array]:
        n, size = np.arange(self.num_modes), 2 * self.num_modes
        frequencies = {"lin": np.pi * n, "inv": size / np.pi * (size / (2 * n + 1) - 1)}
        require_choice("poles", self.poles, frequencies)
        poles = learned_poles(self, channels, frequencies[self.poles])
        shape = (2, 1 if self.causal else 2, channels, self.num_modes)
        init = nn.initializers.normal(self.init_scale * 0.5**0.5)
        weights = 2 * jax.lax.complex(*self.weight("weights", init, shape, "filter"))
        if self.discretize:
            weights *= poles.input_gain[None]
        if self.centered:
            return weights, poles.log_pole, jnp.zeros(channels, weights.real.dtype)
        skip = self.weight("skip", nn.initializers.normal(self.skip_scale), (channels,), "no_decay")
        return weights, poles.log_pole, skip
