"""The S4D-Lin baseline."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import require_choice
from yb_jax.layers.poles import learned_poles
from yb_jax.layers.streaming import StreamingMixer
from yb_jax.ops.arrays import Mask, Tokens, align, real_count
from yb_jax.ops.convolution import make_filter
from yb_jax.ops.modes import mode_kernel, mode_recurrence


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
    """

    num_modes: int = 32
    init_scale: float = 1.0
    skip_scale: float = 1.0
    min_step: float = 1e-3
    max_step: float = 1e-1
    discretize: bool = True
    causal: bool = False
    backend: str = "auto"
    poles: str = "lin"

    def mix(self, x: Tokens, mask: Mask | None, starts: Mask | None = None) -> Tokens:
        length, channels = x.shape[-2:]
        weights, log_pole, skip = self._system(channels)

        def build() -> Callable[[Tokens], Tokens]:
            kernels = mode_kernel(weights, log_pole, length)
            future = None if self.causal else kernels[1]
            return make_filter(kernels[0].at[0].add(skip), future, self.backend)

        return self.once_per_step(build)(x)

    def mix_chunk(self, x: Tokens, state: jax.Array, mask: Mask | None) -> tuple[Tokens, jax.Array]:
        weights, log_pole, skip = self._system(x.shape[-1])
        y, state = mode_recurrence(
            x, state, weights[0], log_pole, real_count(x, mask), self.backend
        )
        return y + align(skip, x) * x, state

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> jax.Array:
        return jnp.zeros(
            (*batch_shape, channels, self.num_modes), jnp.result_type(self.wide_dtype, 1j)
        )

    @nn.compact
    def _system(self, channels: int) -> tuple[jax.Array, jax.Array, jax.Array]:
        n, size = np.arange(self.num_modes), 2 * self.num_modes
        frequencies = {"lin": np.pi * n, "inv": size / np.pi * (size / (2 * n + 1) - 1)}
        require_choice("poles", self.poles, frequencies)
        poles = learned_poles(self, channels, frequencies[self.poles], self.min_step, self.max_step)
        shape = (2, 1 if self.causal else 2, channels, self.num_modes)
        init = nn.initializers.normal(self.init_scale * 0.5**0.5)
        weights = 2 * jax.lax.complex(*self.weight("weights", init, shape, "filter"))
        if self.discretize:
            weights *= poles.input_gain[None]
        skip = self.weight("skip", nn.initializers.normal(self.skip_scale), (channels,), "no_decay")
        return weights, poles.log_pole, skip
