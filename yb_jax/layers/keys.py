"""The keys that our selective mixers compute from their input, and the sweep under them."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import require_number, require_positive
from yb_jax.layers import initializers
from yb_jax.layers.base import Mixer, masked
from yb_jax.layers.parts import ScanOptions, biased, by_head, joined
from yb_jax.ops.arrays import Tokens, widen
from yb_jax.ops.cpu import flat_dot
from yb_jax.ops.keyed_sweeps import half_angles, sweep_by_angle

FIRST_LENGTHS = (0.15, 0.6)
# Slows the gate's weights under Adam: a token that early noise pushes below the threshold gets no
# gradient to come back by.
_GATE = 0.25
_LARGEST_LOG = 15.0  # Such a key already reflects, to the last digit of float32.


def key_lengths(
    layer: Mixer,
    x: Tokens,
    heads: int,
    threshold: float,
    start: tuple[float, float] = FIRST_LENGTHS,
) -> Tokens:
    """`max(exp(w x / 4 + b) - threshold, 0)` for each head. They begin log-spaced over `start`."""
    require_positive(min_magnitude=start[0], max_magnitude=start[1])
    require_number(threshold=threshold)
    spread = np.geomspace(*start, heads)
    # Each half of the heads, and so each direction, gets short keys and long ones.
    first = initializers.fixed(np.log(np.concatenate([spread[::2], spread[1::2]]) + threshold))
    weights = layer.weight("gate", nn.initializers.normal(0.2), (x.shape[-1], heads), "no_decay")
    log = biased(layer, "gate_bias", flat_dot(widen(x), _GATE * weights), first)
    return nn.relu(jnp.exp(jnp.minimum(log, _LARGEST_LOG)) - threshold)


def swept(
    value: Tokens, keys: tuple[Tokens, Tokens], memory: jax.Array, scan: ScanOptions
) -> tuple[Tokens, jax.Array]:
    """The keyed sweep of each head of `value`, under the `keys`' directions and lengths."""
    direction, length = keys[0], masked(keys[1], scan.mask)
    heads = length.shape[-1]
    angles = half_angles(by_head(direction, heads), length[..., None], scan.backend)
    how = scan.memory(heads, guarded=True)
    y, memory = sweep_by_angle(*angles, by_head(widen(value), heads), memory, **how)
    return joined(y), memory
