"""The Kimi Delta Attention baseline."""

import flax.linen as nn
import jax.numpy as jnp

from yb_jax.layers.base import masked
from yb_jax.layers.delta_rule import DeltaRuleMixer
from yb_jax.layers.parts import (
    Convolution,
    Memory,
    biased,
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


class KDAMixer(DeltaRuleMixer):
    """A delta rule with a decay for each key channel (Kimi Team, 2025), for each head:

        S = (I - beta k k^T) diag(exp(g)) S + beta k v^T        o = S^T q

    `q`, `k` and `v` are as in Gated DeltaNet, but each totals the width. `g` and the gate of the
    output `W (RMSNorm(o) sigmoid(gate))` come from maps whose rank is the size of a head.

    >>> import jax
    >>> mixer, x = KDAMixer(causal=True), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        num_heads: by default heads of about 128 channels, as published, but at least two.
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

        def low_rank(name: str) -> Tokens:
            narrow = project(self, f"{name}_down", x, size).astype(x.dtype)
            return project(self, f"{name}_up", narrow, heads * size)

        mixed = project(self, "into", x, heads * 3 * size)
        mixed, recent = Convolution()(self, mixed, state.recent, scan, heads)
        query, key, value = jnp.split(by_head(mixed, heads), 3, axis=-1)
        key, query = unit_length(key, self.kernel), unit_length(query, self.kernel) * size**-0.5
        beta = masked(nn.sigmoid(project(self, "beta", x, heads)), mask) * (1 + self.double_step)
        steps = by_head(step_sizes(self, low_rank("step"), scan), heads)

        writes = Writes(key, value, query, log_decays(self, steps, (1, 16)), beta[..., None])
        read, memory = self.recall(
            lambda given: write_and_read(given, state.memory, **scan.memory(heads)), writes
        )

        gate = nn.sigmoid(biased(self, "gate_bias", low_rank("gate"))) if self.gated else 1
        gated = joined(normed(self, "scale", read, scan)) * gate
        return project(self, "out", gated.astype(x.dtype), x.shape[-1]), Memory(memory, recent)

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> Memory:
        heads, size = self._sizes(channels)
        return Memory.empty(batch_shape, (heads, size, size), heads * 3 * size, self.wide_dtype)

    @nn.nowrap
    def _sizes(self, channels: int) -> tuple[int, int]:
        """The number of heads, and their size."""
        heads = max(2, channels // 128) if self.num_heads is None else self.num_heads
        head_size(self, heads, heads)
        return heads, max(1, round(channels / heads))
