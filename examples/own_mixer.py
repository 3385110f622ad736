"""Your own mixer in the sweep: `make bench MIXERS=yb,examples/own_mixer.py:ShortConvolution`."""

import flax.linen as nn
import jax

from yb_jax.layers import Mixer


class ShortConvolution(Mixer):
    """Any Linen module called as `(x, mask=None)` will do. `Mixer` takes care of the mask."""

    taps: int = 9  # Fields are options, as in --option=taps=17.

    @nn.compact
    def mix(self, x: jax.Array, mask: jax.Array | None) -> jax.Array:
        channels = x.shape[-1]
        return nn.Conv(channels, (self.taps,), feature_group_count=channels)(x)
