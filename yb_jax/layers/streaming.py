"""The base of the mixers that can carry a state from token to token."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError
from yb_jax.layers.base import Mixer, checked_mask, masked
from yb_jax.ops.arrays import Mask, Tokens, by_example, take_tokens


class StreamingMixer(Mixer):
    """A mixer that skips masked tokens, as if they had been cut out of the sequence.

    Only that rule lets padding on either side leave the state of the bare sequence, wherever the
    chunks of a stream begin and end. The real tokens are moved to the front here, so `mix` and
    `mix_chunk` see padding at the end alone. Every array of a state starts with the batch axes.
    """

    @property
    def can_stream(self) -> bool:
        return getattr(self, "causal", True)

    @property
    def skips_masked(self) -> bool:
        """Whether the parallel pass follows the rule. It must if the mixer streams."""
        return self.can_stream

    def __call__(self, x: Tokens, mask: Mask | None = None) -> Tokens:
        if not self.skips_masked:
            return super().__call__(x, mask)
        mask = checked_mask(x, mask)
        return _spread(self.mix(*_gathered(x, mask)), mask).astype(x.dtype)

    def stream(self, x: Tokens, state: Any, mask: Mask | None = None) -> tuple[Tokens, Any]:
        self._require_streaming()
        mask = checked_mask(x, mask)
        self._require_fitting(state, x)
        front, real = _gathered(x, mask)
        y, later = self.mix_chunk(front, _placed_like(x, state), real)
        later = jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), later, state)
        return _spread(y, mask).astype(x.dtype), later

    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        return self.mix_chunk(x, self.start(x), mask)[0]

    @nn.nowrap
    def start(self, x: Tokens) -> Any:
        """The empty state for the input `x`."""
        return _placed_like(x, self.empty_state(x.shape[:-2], x.shape[-1], x.shape[-2]))

    @nn.nowrap
    def capacity(self, state: Any) -> int | None:
        """The `max_length` that `state` was made for, if it depends on one."""
        return None

    @nn.nowrap
    def _require_fitting(self, state: Any, x: Tokens) -> None:
        batch, channels = x.shape[:-2], x.shape[-1]
        empty = jax.eval_shape(lambda: self.empty_state(batch, channels, self.capacity(state)))
        wanted, found = ([jnp.shape(a) for a in jax.tree.leaves(tree)] for tree in (empty, state))
        if wanted != found:
            raise UsageError(
                f"This {type(self).__name__} needs a state of the shapes {wanted}, not {found}."
                f" Make it with init_state({batch}, {channels})."
            )


def _gathered(x: Tokens, mask: Mask | None) -> tuple[Tokens, Mask | None]:
    """The real tokens in their order, then zeros; and the mask of that sequence."""
    if mask is None or x.shape[-2] == 1:
        return masked(x, mask), mask
    order = jnp.argsort(~mask, axis=-1, stable=True)
    front = jnp.take_along_axis(mask, order, axis=-1)
    return masked(take_tokens(x, order), front), front


def _spread(y: Tokens, mask: Mask | None) -> Tokens:
    """Undoes `_gathered`."""
    if mask is None or y.shape[-2] == 1:
        return masked(y, mask)
    return masked(take_tokens(y, jnp.maximum(jnp.cumsum(mask, axis=-1) - 1, 0)), mask)


def _placed_like(x: Tokens, state: Any) -> Any:
    """Shards a state as the batch of `x` is sharded, which a scan demands of what it carries."""
    zero = jnp.zeros_like(x[..., 0, 0])
    return jax.tree.map(lambda a: a + by_example(zero, a).astype(a.dtype), state)
