"""The S5 baseline."""

import functools
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError, require_choice, require_positive
from yb_jax.layers.groups import GROUPS, Group
from yb_jax.layers.poles import MAX_STEP, MIN_STEP, learned_poles
from yb_jax.layers.streaming import StreamingMixer
from yb_jax.ops.arrays import Mask, Tokens, align, real_count, widen
from yb_jax.ops.cpu import flat_dot
from yb_jax.ops.recurrence import (
    as_complex,
    as_pairs,
    backward_recurrence,
    pole_recurrence,
    state_after,
)


class S5Mixer(StreamingMixer):
    """One diagonal state-space model over all channels (Smith et al., 2023):

        h = exp(dt A) h + (exp(dt A) - 1) / A B x        y = 2 Re(C h) + D x

    `A` starts as the eigenvalues of HiPPO-N blocks, and each mode has its own `dt`. The damping
    is learned through its logarithm, so `A` stays stable. The backward direction has its own `C`.

    >>> mixer, x = S5Mixer(causal=True), jnp.ones((2, 10, 8))
    >>> jax.eval_shape(mixer.init_with_output, jax.random.key(0), x)[0].shape
    (2, 10, 8)

    Attributes:
        num_states: the real size of the state, which has half as many complex modes. By default
            twice the width, rounded up to fit the blocks.
        num_blocks: HiPPO-N blocks, each of an even size.
        min_step, max_step: the range of the initial `dt`.
        causal: look back only, and allow streaming.
        out_init: how `C` starts: with the deviation `num_states^-1/2` (`states`), with
            `(width num_states)^-1/2` (`fan_in`), or with 0.707 (`unit`).
        into_group, step_group: the optimiser groups of `B` and of `dt`; see `param_groups`. S5's
            authors set these three task by task, and the `lra` recipes follow them.
        period, period_share: the tokens after which the input repeats, or 0; and the share of the
            modes that start out repeating with it.
    """

    num_states: int | None = None
    num_blocks: int = 4
    min_step: float = MIN_STEP
    max_step: float = MAX_STEP
    causal: bool = False
    out_init: str = "states"
    into_group: Group = "recurrence"
    step_group: Group = "pole"
    period: int = 0
    period_share: float = 0.5
    uses_period: ClassVar[bool] = True
    can_pack: ClassVar[bool] = True

    @property
    def scans(self) -> bool:
        return True

    @nn.compact
    def mix_chunk(
        self, x: Tokens, state: jax.Array, mask: Mask | None, starts: Mask | None = None
    ) -> tuple[Tokens, jax.Array]:
        channels, size = x.shape[-1], self._size(x.shape[-1])
        frequencies, basis = _hippo(size // self.num_blocks, self.num_blocks)
        variances = {"states": 1 / size, "fan_in": 1 / (channels * size), "unit": 0.5}
        require_choice("out_init", self.out_init, variances)
        for group in (self.into_group, self.step_group):
            require_choice("optimiser group", group, GROUPS)
        poles = learned_poles(self, size // 2, frequencies[:, None], self.step_group)

        def start_into(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
            real = jax.random.normal(key, shape, jnp.float32) * size**-0.5
            return as_pairs(real @ basis.conj()).astype(dtype)

        def start_out_of(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
            plain = jax.lax.complex(*jax.random.normal(key, (2, *shape), jnp.float32))
            plain *= variances[self.out_init] ** 0.5
            return as_pairs(jnp.einsum("dcp,pn->dcn", plain, basis)).astype(dtype)

        into = as_complex(self.weight("into", start_into, (channels, size), self.into_group))
        shape = (1 if self.causal else 2, channels, size)
        out_of = as_pairs(
            2 * as_complex(self.weight("out_of", start_out_of, shape, "weight")).conj()
        )
        skip = self.weight("skip", nn.initializers.normal(1.0), (channels,), "no_decay")

        drive = widen(flat_dot(x, as_pairs(into * poles.input_gain.T).astype(x.dtype)))
        pole = jnp.exp(poles.log_pole[:, 0])
        h = pole_recurrence(pole, drive, state, starts)
        y = flat_dot(h.astype(x.dtype), out_of[0].T.astype(x.dtype)) + align(skip, x) * x
        if not self.causal:
            ahead = backward_recurrence(pole, drive, starts)
            y += flat_dot(ahead.astype(x.dtype), out_of[1].T.astype(x.dtype))
        return y, state_after(real_count(x, mask), h, state)

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> jax.Array:
        return jnp.zeros((*batch_shape, self._size(channels)), self.wide_dtype)

    @nn.nowrap
    def _size(self, channels: int) -> int:
        require_positive(num_blocks=self.num_blocks)
        unit = 2 * self.num_blocks
        size = unit * -(-2 * channels // unit) if self.num_states is None else self.num_states
        if size < 1 or size % unit:
            raise UsageError(f"num_states={size} must be a multiple of twice num_blocks, {unit}.")
        return size


@functools.cache
def _hippo(size: int, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """The negative frequencies of a block-diagonal HiPPO-N matrix, and their eigenvectors."""
    roots = np.sqrt(np.arange(size) + 0.5)
    upper = np.triu(np.outer(roots, roots), 1)
    frequencies, vectors = np.linalg.eigh(-1j * (upper - upper.T))
    basis = np.kron(np.eye(blocks), vectors[:, : size // 2]).astype(np.complex64)
    return np.tile(frequencies[: size // 2], blocks), basis
