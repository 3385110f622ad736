"""What Gated DeltaNet, DeltaProduct and KDA share."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from yb_jax.layers.selective import SelectiveMixer
from yb_jax.ops.memory import Read, Writes


class DeltaRuleMixer(SelectiveMixer):
    """Its defaults are the published form. To follow a group, it needs all three changed.

    Attributes:
        identity: the memory starts at the identity, and decays towards it, in place of zero.
        value_scale: multiplies the values. Small ones do not drown the product of the transitions.
        gated: whether a gate multiplies the output.
    """

    identity: bool = dataclasses.field(default=False, kw_only=True)
    value_scale: float = dataclasses.field(default=1.0, kw_only=True)
    gated: bool = dataclasses.field(default=True, kw_only=True)

    def recall(self, run: Callable[[Writes], Read], writes: Writes) -> Read:
        """The state holds `S - I`, so that an empty one is zero wherever a document begins."""
        value = self.value_scale * writes.value
        if not self.identity:
            return run(writes._replace(value=value))

        def through_identity(a: jax.Array) -> jax.Array:
            return jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, value.shape[-1] - a.shape[-1])])

        read, memory = run(writes._replace(value=value - through_identity(writes.key)))
        return read + jax.tree.map(through_identity, writes.query), memory
