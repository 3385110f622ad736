"""A brick wall of two-token rotations."""

import jax
import jax.numpy as jnp

from yb_jax.ops.arrays import Tokens, align, widen


def brickwall(x: Tokens, angles: jax.Array) -> Tokens:
    """Rotates tokens (0, 1), (2, 3), ... and then (1, 2), (3, 4), ..., once per layer.

    Each gate is `(a, b) -> (cos a - sin b, sin a + cos b)`. The ends are open: a token with no
    neighbour passes unchanged. The layers are one `scan`, so compile time is flat in depth.

    Args:
        x: the tokens, of any length.
        angles: `(layers, 2, channels)`, for the even and the odd bonds.

    Returns:
        An array like `x`.
    """

    def layer(h: Tokens, angle: jax.Array) -> tuple[Tokens, None]:
        return _rotate_bonds(_rotate_bonds(h, angle[0], first=0), angle[1], first=1), None

    h = widen(x)
    return jax.lax.scan(layer, h, angles.astype(h.dtype))[0].astype(x.dtype)


def _rotate_bonds(x: Tokens, angle: jax.Array, first: int) -> Tokens:
    *batch, length, channels = x.shape
    bonds = (length - first) // 2
    if bonds < 1:
        return x
    end = first + 2 * bonds
    pairs = x[..., first:end, :].reshape(*batch, bonds, 2, channels)
    a, b = pairs[..., 0, :], pairs[..., 1, :]
    cos, sin = align(jnp.cos(angle), a), align(jnp.sin(angle), a)
    turned = jnp.stack([cos * a - sin * b, sin * a + cos * b], axis=-2)
    middle = turned.reshape(*batch, 2 * bonds, channels)
    return jnp.concatenate([x[..., :first, :], middle, x[..., end:, :]], axis=-2)
