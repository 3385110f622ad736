"""Read-outs."""

import flax.linen as nn
import jax


class MLPHead(nn.Module):
    """Dense, GELU, Dense."""

    num_classes: int
    hidden: int = 48

    @nn.compact
    def __call__(self, features: jax.Array) -> jax.Array:
        return nn.Dense(self.num_classes)(nn.gelu(nn.Dense(self.hidden)(features)))
