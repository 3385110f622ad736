"""A prediction at every token: language models, and the tasks of recall and state tracking."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax

from yb_jax.errors import UsageError
from yb_jax.models.block import Block
from yb_jax.models.scaffold import Scaffold
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.cpu import flat_dot

State = tuple[Any, ...]  # One mixer's state for each block.


class TokenModel(Scaffold):
    """The `Scaffold`, whose docstring has the attributes, then a linear head on every token.

    It streams if its mixers do and it has no learned positions.

    >>> import jax.numpy as jnp
    >>> from yb_jax.layers import YBCausalMixer
    >>> model = TokenModel(YBCausalMixer, num_classes=5, vocab_size=5, width=8, depth=1)
    >>> tokens = jnp.array([[1, 4, 2]])
    >>> logits, variables = jax.jit(model.init_with_output)(jax.random.key(0), tokens)
    >>> _, state = model.apply(variables, tokens[:, :2], model.init_state((1,)), method="stream")
    >>> last, state = model.apply(variables, tokens[:, 2], state, method="step")
    >>> bool(jnp.allclose(last, logits[:, 2], atol=1e-5))
    True
    """

    def __call__(
        self,
        inputs: jax.Array,
        mask: Mask | None = None,
        seeds: jax.Array | None = None,
        *,
        segment_ids: jax.Array | None = None,
    ) -> jax.Array:
        """Returns logits `(batch, length, classes)`. The other arguments are those of `Block`."""
        return self._logits(lambda: (self._encode(inputs, mask, seeds, segment_ids), ()))[0]

    @nn.nowrap
    def init_state(
        self, batch_shape: tuple[int, ...], max_length: int | None = None, **packed: bool
    ) -> State:
        """The state before the first token. See `Mixer.init_state`."""
        self._require_no_positions()
        blocks = (self._block(index, parent=None) for index in range(self.depth))
        return tuple(
            block.init_state(batch_shape, self.width, max_length, **packed) for block in blocks
        )

    def stream(
        self, inputs: jax.Array, state: State, mask: Mask | None = None, *, segment_ids: Any = None
    ) -> tuple[jax.Array, State]:
        """Continues from `state` over a chunk of any length; returns its logits and the state."""
        return self._continue(
            inputs,
            state,
            mask,
            lambda block, x, s: block.stream(x, s, mask, segment_ids=segment_ids),
        )

    def step(
        self, token: jax.Array, state: State, mask: Any = None, *, segment_ids: Any = None
    ) -> tuple[jax.Array, State]:
        """`stream` for one token an example. Where `mask` is false, the state stays."""

        def advance(block: Block, x: Tokens, before: Any) -> tuple[Tokens, Any]:
            y, after = block.step(x[..., 0, :], before, mask, segment_ids=segment_ids)
            return y[..., None, :], after

        inputs = token[..., None] if self.vocab_size else token[..., None, :]
        logits, state = self._continue(
            inputs, state, None if mask is None else mask[..., None], advance
        )
        return logits[..., 0, :], state

    @nn.nowrap
    def _continue(
        self, inputs: jax.Array, state: State, mask: Mask | None, advance: Callable[..., Any]
    ) -> tuple[jax.Array, State]:
        self._require_no_positions()
        if not isinstance(state, tuple | list) or len(state) != self.depth:
            raise UsageError("This is not a state of this model. Make one with its init_state.")

        def encode() -> tuple[Tokens, State]:
            x, later = self._embed(inputs, mask), []
            for index, before in enumerate(state):
                x, after = advance(self._block(index), x, before)
                later.append(after)
            return self._final_norm(x, mask), tuple(later)

        return self._logits(encode)

    @nn.compact
    def _logits(self, encode: Callable[[], tuple[Tokens, State]]) -> tuple[jax.Array, State]:
        features, state = encode()
        if self.headless:
            return features, state
        return nn.Dense(self.num_classes, dot_general=flat_dot, name="head")(features), state

    @nn.nowrap
    def _require_no_positions(self) -> None:
        if self.position_scale:
            raise UsageError(
                "A model with learned positions cannot stream. Train it with position_scale=0."
            )
