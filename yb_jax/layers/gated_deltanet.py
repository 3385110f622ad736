"""The Gated DeltaNet baseline."""

import flax.linen as nn
import jax.numpy as jnp

from yb_jax.layers.base import masked
from yb_jax.layers.delta_rule import DeltaRuleMixer
from yb_jax.layers.parts import (
    Convolution,
    Memory,
    by_head,
    head_size,
    joined,
    log_decays,
    normed,
    project,
    step_sizes,
)
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.memory import Writes, write_and_read
from yb_jax.ops.pointwise import unit_length


class GatedDeltaNetMixer(DeltaRuleMixer):
    """A delta rule with a decay (Yang et al., 2025), for each head:

        S = exp(g) (I - beta k k^T) S + beta k v^T        o = S^T q

    `q`, `k` and `v` are projections, convolved, through SiLU; `q` and `k` have unit length. The
    output is `W (RMSNorm(o) SiLU(W' x))`. Keys total 3/4 of the width, and values twice as much.

    >>> import jax
    >>> mixer, x = GatedDeltaNetMixer(causal=True), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        num_heads: by default one for every 256 channels, and at least two.
        double_step: let `beta` reach 2 (Grazzi et al., 2025), which parity needs.
        causal: required. True is the published form. With False, half the heads run backwards.
    """

    num_heads: int | None = None
    double_step: bool = False
    causal: bool | None = None

    @nn.compact
    def mix_chunk(
        self, x: Tokens, state: Memory, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, Memory]:
        scan, (heads, size) = self.scan_options(x, mask, starts), self._sizes(x.shape[-1])
        # Each head has a query, a key, and a value of twice their size.
        mixed = project(self, "into", x, heads * 4 * size)
        mixed, recent = Convolution()(self, mixed, state.recent, scan, heads)
        query, key, value = jnp.split(by_head(mixed, heads), [size, 2 * size], axis=-1)
        key, query = unit_length(key, self.kernel), unit_length(query, self.kernel) * size**-0.5
        beta = masked(nn.sigmoid(project(self, "beta", x, heads)), mask) * (1 + self.double_step)
        steps = step_sizes(self, project(self, "step", x, heads), scan)[..., None]

        writes = Writes(key, value, query, log_decays(self, steps, (1e-4, 16)), beta[..., None])
        read, memory = self.recall(
            lambda given: write_and_read(given, state.memory, **scan.memory(heads)), writes
        )

        read = joined(normed(self, "scale", read, scan))
        read *= nn.silu(project(self, "gate", x, read.shape[-1])) if self.gated else 1
        return project(self, "out", read.astype(x.dtype), x.shape[-1]), Memory(memory, recent)

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> Memory:
        heads, size = self._sizes(channels)
        return Memory.empty(batch_shape, (heads, size, 2 * size), heads * 4 * size, self.wide_dtype)

    @nn.nowrap
    def _sizes(self, channels: int) -> tuple[int, int]:
        """The number of heads, and the size of a key."""
        heads = max(2, channels // 256) if self.num_heads is None else self.num_heads
        head_size(self, heads, heads)
        return heads, max(1, round(0.75 * channels / heads))
