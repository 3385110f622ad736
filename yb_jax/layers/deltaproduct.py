"""The DeltaProduct baseline."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import require_whole
from yb_jax.layers.base import masked
from yb_jax.layers.delta_rule import DeltaRuleMixer
from yb_jax.layers.parts import (
    Convolution,
    Memory,
    ScanOptions,
    by_head,
    head_size,
    joined,
    log_decays,
    normed,
    project,
    step_sizes,
)
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.documents import both_ways
from yb_jax.ops.memory import Writes, write_and_read
from yb_jax.ops.pointwise import unit_length


class DeltaProductMixer(DeltaRuleMixer):
    """Gated DeltaNet with several writes for each token (Siems et al., 2025). For each head:

        S = exp(g) S;  then for each step, S = (I - beta k k^T) S + beta k v^T;  then o = S^T q

    Each step has its own `k`, `v` and `beta = 2 sigmoid(w x)`, so a token's transition is a product
    of generalised reflections. The rest, and the sizes, are Gated DeltaNet's.

    >>> mixer, x = DeltaProductMixer(causal=True), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        steps: the writes of a token.
        num_heads: by default one for every 256 channels, and at least two.
        forgets: whether there is a decay `g`. A group is best followed without one.
        convolves: whether `q`, `k` and `v` are convolved before their SiLU.
        causal: required. True is the published form. With False, half the heads run backwards.
    """

    steps: int = 2
    num_heads: int | None = None
    forgets: bool = True
    convolves: bool = True
    causal: bool | None = None

    @nn.compact
    def mix_chunk(
        self, x: Tokens, state: Memory, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, Memory]:
        scan, (heads, size) = self.scan_options(x, mask, starts), self._sizes(x.shape[-1])
        # Each head has a query, and for each step a key and a value of twice that size.
        mixed, recent = project(self, "into", x, heads * (1 + 3 * self.steps) * size), state.recent
        if self.convolves:
            mixed, recent = Convolution()(self, mixed, recent, scan, heads)
        mixed = by_head(mixed if self.convolves else nn.silu(mixed), heads)
        query = unit_length(mixed[..., :size], self.kernel) * size**-0.5
        key, value = jnp.split(by_head(mixed[..., size:], self.steps), [size], axis=-1)
        beta = masked(2 * nn.sigmoid(project(self, "beta", x, heads * self.steps)), mask)
        decay = None
        if self.forgets:
            steps = step_sizes(self, project(self, "step", x, heads), scan)[..., None]
            decay = log_decays(self, steps, (1e-4, 16))

        writes = Writes(
            unit_length(key, self.kernel), value, query, decay, by_head(beta, heads)[..., None]
        )
        run, axes = functools.partial(_step_by_step, scan), (x.ndim - 2, x.ndim - 1)
        read, memory = self.recall(
            lambda given: both_ways(run, given, state.memory, starts, scan.backward(heads), axes),
            writes,
        )

        read = joined(normed(self, "scale", read, scan))
        read *= nn.silu(project(self, "gate", x, read.shape[-1])) if self.gated else 1
        return project(self, "out", read.astype(x.dtype), x.shape[-1]), Memory(memory, recent)

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> Memory:
        heads, size = self._sizes(channels)
        convolved = heads * (1 + 3 * self.steps) * size if self.convolves else 1
        return Memory.empty(batch_shape, (heads, size, 2 * size), convolved, self.wide_dtype)

    @nn.nowrap
    def _sizes(self, channels: int) -> tuple[int, int]:
        """The number of heads, and the size of a key."""
        require_whole(1, steps=self.steps)
        heads = max(2, channels // 256) if self.num_heads is None else self.num_heads
        head_size(self, heads, heads)
        return heads, max(1, round(0.75 * channels / heads))


def _step_by_step(
    scan: ScanOptions, writes: Writes, memory: jax.Array, starts: Mask | None
) -> tuple[jax.Array, jax.Array]:
    """Each step as a token of its own. Keys, values and rates have steps after their heads."""
    *batch, length, _, steps, _ = writes.key.shape

    def in_turn(a: jax.Array) -> jax.Array:
        return a.swapaxes(-2, -3).reshape(*batch, length * steps, a.shape[-3], a.shape[-1])

    def at(step: int, a: jax.Array) -> jax.Array:
        widths = [(0, 0)] * (a.ndim - 1) + [(step, steps - 1 - step), (0, 0)]
        return in_turn(jnp.pad(a[..., None, :], widths))

    key, value, rate = jax.tree.map(in_turn, (writes.key, writes.value, writes.rate))
    query = jax.tree.map(functools.partial(at, steps - 1), writes.query)
    decay = jax.tree.map(functools.partial(at, 0), writes.log_decay)
    starts = None if starts is None else at(0, starts[..., None, None])[..., 0, 0]
    how = scan._replace(starts=starts).memory(heads=0)
    read, memory = write_and_read(Writes(key, value, query, decay, rate), memory, **how)
    return read[..., steps - 1 :: steps, :, :], memory
