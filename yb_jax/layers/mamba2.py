"""The Mamba-2 baseline."""

import flax.linen as nn
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_positive
from yb_jax.layers import initializers
from yb_jax.layers.parts import (
    Convolution,
    Memory,
    by_head,
    head_size,
    joined,
    log_decays,
    project,
    step_sizes,
)
from yb_jax.layers.selective import SelectiveMixer
from yb_jax.ops.arrays import Mask, Tokens, align
from yb_jax.ops.memory import Writes, write_and_read
from yb_jax.ops.pointwise import rms_normalize


class Mamba2Mixer(SelectiveMixer):
    """A selective state-space model with one decay for each head (Dao and Gu, 2024):

        S = exp(-a step) S + step B v^T        y = S^T C + D v

    `v`, `B` and `C` are projections, convolved, through SiLU, and the heads of one direction
    share `B` and `C`. The inner width is twice the input's. The output is `W RMSNorm(y SiLU(z))`.

    >>> import jax
    >>> mixer, x = Mamba2Mixer(causal=True), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        num_heads: by default heads of about 64 channels, as published, but at least two.
        state_size: of `B` and `C`. By default the width, up to the published 128.
        causal: required. True is the published form. With False, half the heads run backwards.
    """

    num_heads: int | None = None
    state_size: int | None = None
    causal: bool | None = None

    @nn.compact
    def mix_chunk(
        self, x: Tokens, state: Memory, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, Memory]:
        scan = self.scan_options(x, mask, starts)
        inner, (directions, heads, states) = 2 * x.shape[-1], self._sizes(x.shape[-1])
        # Each direction has its values, then its `B` and its `C`.
        mixed = project(self, "into", x, inner + directions * 2 * states)
        convolution = Convolution(bias=initializers.uniform_between(-0.5, 0.5))
        mixed, recent = convolution(self, mixed, state.recent, scan, directions)
        cuts = [inner // directions, inner // directions + states]
        value, key, query = jnp.split(by_head(mixed, directions), cuts, axis=-1)
        value = by_head(joined(value), heads)
        steps = step_sizes(self, project(self, "step", x, heads), scan)[..., None]

        writes = Writes(key, value, query, log_decays(self, steps, (1, 16)), scale=steps)
        memory = state.memory.reshape(*x.shape[:-2], heads, states, inner // heads)
        read, memory = write_and_read(writes, memory, **scan.memory(heads))
        skip = self.weight("skip", nn.initializers.ones, (heads,), "no_decay")
        read = joined(read) + align(jnp.repeat(skip, inner // heads), x) * joined(value)

        # The scale is declared before the gate, since that order draws the initial values.
        scale = self.weight("scale", nn.initializers.ones, (inner,), "no_decay")
        gated = rms_normalize(read * nn.silu(project(self, "gate", x, inner)), scale, self.kernel)
        later = Memory(memory.reshape(state.memory.shape), recent)
        return project(self, "out", gated.astype(x.dtype), x.shape[-1]), later

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> Memory:
        directions, heads, states = self._sizes(channels)
        memory = (directions, heads // directions, states, 2 * channels // heads)
        return Memory.empty(
            batch_shape, memory, 2 * channels + directions * 2 * states, self.wide_dtype
        )

    @nn.nowrap
    def _sizes(self, channels: int) -> tuple[int, int, int]:
        """The numbers of directions and of heads, and the size of the state."""
        fitting = (n for n in range(max(1, channels // 64), 0, -1) if channels % n == 0)
        heads = 2 * next(fitting) if self.num_heads is None else self.num_heads
        states = min(channels, 128) if self.state_size is None else self.state_size
        require_positive(state_size=states)
        head_size(self, 2 * channels, heads)
        if heads % 2 and not self.causal:
            raise UsageError(f"To run both ways, mamba2 needs an even num_heads, not {heads}.")
        return 1 if self.causal else 2, heads, states
