"""Anytime inference: one embedding, one flow, one head."""

import math
from typing import Any, NamedTuple

import flax.linen as nn
import flax.struct
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError, require_whole
from yb_jax.layers.base import FlowMixer, checked_mask, masked, require_scalar
from yb_jax.models.heads import MLPHead
from yb_jax.models.tokens import embed_tokens, require_inputs
from yb_jax.ops.arrays import Mask, Scalar, Tokens
from yb_jax.ops.flows import Generator

BUDGETS = (0.25, 0.5, 0.75, 1.0)


class FlowState(flax.struct.PyTreeNode):
    """An input part of the way along a flow. It is a pytree, and advancing it needs no model.

    Attributes:
        budget: the sum of the increments so far.
    """

    generator: Generator
    encoded: Any
    mask: Mask | None
    budget: Scalar

    def advance(self, increment: Scalar) -> "FlowState":
        """Moves on, or back. Increments commute: any order gives one state, up to rounding."""
        require_scalar(increment=increment)
        encoded = self.generator.propagator(increment)(self.encoded)
        return self.replace(encoded=encoded, budget=self.budget + increment)

    def tokens(self) -> Tokens:
        """The mixed sequence at the current budget."""
        return masked(self.generator.decode(self.encoded), self.mask)


class EarlyExit(NamedTuple):
    """Per example: the logits where it stopped, that budget, and whether it was confident."""

    logits: jax.Array
    budget: jax.Array
    confident: jax.Array


class FlowClassifier(nn.Module):
    """`Head([exp(s K) Embed(x)] at one position)`.

    Budgets add exactly because nothing nonlinear sits between the embedding and the head. A
    smaller budget is a coarser answer at the same cost, not a cheaper one.

    >>> from yb_jax.layers import make_mixer
    >>> model, bits = FlowClassifier(make_mixer("yb")), jnp.zeros((5, 16), int)
    >>> bound = model.bind(model.init(jax.random.key(0), bits))
    >>> bound.at_budgets(bits, [0.25, 0.5, 1.0]).shape
    (3, 5, 2)
    >>> state = bound.start(bits).advance(0.7).advance(0.3)
    >>> bool(jnp.allclose(bound.read(state), bound(bits), atol=1e-5))
    True

    Attributes:
        flow: a flow mixer: `yb`, `yb_multiscale`, `yb_directed`, `yb_dense` or `yb_local`.
        num_classes: the number of logits.
        vocab_size: for tokens `(..., length)`. None takes `(..., length, features)`.
        channels, hidden: the widths of the flow and of the head.
        position: the position that the head reads. With a mask, it should be a real token.
    """

    flow: FlowMixer
    num_classes: int = 2
    vocab_size: int | None = 2
    channels: int = 24
    hidden: int = 48
    position: int = 0

    def setup(self) -> None:
        require_whole(1, num_classes=self.num_classes, channels=self.channels, hidden=self.hidden)
        if not isinstance(self.flow, FlowMixer):
            raise UsageError(
                f"{type(self.flow).__name__} is not a flow, so it has no budget to split. Use yb,"
                " yb_multiscale, yb_directed, yb_dense or yb_local."
            )
        unit = nn.initializers.normal(1.0)
        self.embed = (
            nn.Dense(self.channels)
            if self.vocab_size is None
            else nn.Embed(self.vocab_size, self.channels, embedding_init=unit)
        )
        self.head = MLPHead(self.num_classes, self.hidden)

    def __call__(self, inputs: jax.Array, mask: Mask | None = None, s: Scalar = 1.0) -> jax.Array:
        """Logits at the budget `s`."""
        return self.read(self.start(inputs, mask).advance(s))

    def start(self, inputs: jax.Array, mask: Mask | None = None) -> FlowState:
        """The state at budget 0."""
        require_inputs(inputs, mask, self.vocab_size)
        if isinstance(self.embed, nn.Embed):
            x = embed_tokens(self.embed, inputs, mask)
        else:
            x = self.embed(masked(inputs, mask))
        mask = checked_mask(x, mask)
        if not -x.shape[-2] <= self.position < x.shape[-2]:
            raise UsageError(f"position={self.position} lies outside the {x.shape[-2]} tokens.")
        generator = self.flow.generator(*x.shape[-2:])
        return FlowState(generator, generator.encode(masked(x, mask)), mask, jnp.zeros(()))

    def read(self, state: FlowState) -> jax.Array:
        """Logits at the state's budget. The state can go on."""
        if not isinstance(state, FlowState):
            raise UsageError("read takes a FlowState. Make one with start.")
        return self.head(state.tokens()[..., self.position, :])

    def at_budgets(self, inputs: jax.Array, budgets: Any, mask: Mask | None = None) -> jax.Array:
        """Logits `(budgets, ..., classes)`, from one embedding and one forward transform."""
        budgets = jnp.asarray(budgets, float)
        if budgets.ndim != 1 or not budgets.size:
            raise UsageError("budgets must be a list of one or more numbers.")
        state = self.start(inputs, mask)
        features = jax.lax.map(lambda s: state.advance(s).tokens()[..., self.position, :], budgets)
        return self.head(features)

    def loss(
        self, inputs: jax.Array, labels: jax.Array, budgets: Any = BUDGETS, mask: Mask | None = None
    ) -> jax.Array:
        """The mean cross-entropy over these budgets, so that the head can be read at each."""
        logs = jax.nn.log_softmax(self.at_budgets(inputs, budgets, mask))
        return -jnp.take_along_axis(logs, jnp.asarray(labels)[None, ..., None], -1).mean()

    def calibrate(
        self,
        inputs: jax.Array,
        labels: jax.Array,
        accuracy: float,
        budgets: Any = BUDGETS,
        mask: Mask | None = None,
    ) -> float:
        """The lowest threshold from which on `until_confident` keeps `accuracy` on these examples.

        Give it validation data, outside `jit`. If no threshold does, it is infinite, so that every
        example takes the last budget.
        """
        if not 0 <= accuracy <= 1:
            raise UsageError(f"accuracy must be from 0 to 1, not {accuracy}.")
        logits = self.at_budgets(inputs, budgets, mask)
        sure = np.asarray(jax.nn.softmax(logits).max(-1))
        is_right, found = np.asarray(logits.argmax(-1)) == np.asarray(labels), math.inf
        for threshold in np.unique(sure)[::-1]:
            stops = np.r_[sure[:-1] >= threshold, np.ones_like(sure[-1:], bool)].argmax(0)
            if np.take_along_axis(is_right, stops[None], 0).mean() < accuracy:
                break
            found = float(threshold)
        return found

    def until_confident(
        self, inputs: jax.Array, budgets: Any, threshold: Scalar, mask: Mask | None = None
    ) -> EarlyExit:
        """Stops each example at the first budget where its top probability reaches `threshold`.

        An example that never gets there takes the last budget. All budgets are computed.
        """
        if getattr(threshold, "size", 0) == 0:  # Otherwise it may be one for each example.
            require_scalar(threshold=threshold)
        logits = self.at_budgets(inputs, budgets, mask)
        sure = jax.nn.softmax(logits).max(-1) >= threshold
        first = jnp.where(sure.any(0), sure.argmax(0), len(logits) - 1)
        chosen = jnp.take_along_axis(logits, first[None, ..., None], axis=0)[0]
        return EarlyExit(chosen, jnp.asarray(budgets, float)[first], sure.any(0))
