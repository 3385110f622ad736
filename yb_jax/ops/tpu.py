"""A hint that changes no value and helps XLA on a TPU. Elsewhere it does nothing."""

import jax

from yb_jax.ops.platform import target


def materialized(x: jax.Array) -> jax.Array:
    """`x`, which is then written to memory once, as is its gradient.

    Left alone, the compiler rebuilds the residual stream from all of its terms wherever it is read,
    and folds the transposes around a mixer into those already costly operations.
    """
    return jax.lax.optimization_barrier(x) if target().platform == "tpu" else x
