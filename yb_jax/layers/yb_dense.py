"""Flows whose generator is a full matrix, shared by all channels."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError, require_positive
from yb_jax.layers import initializers
from yb_jax.layers.base import FlowMixer
from yb_jax.layers.groups import grouped_name
from yb_jax.ops.flows import DenseGenerator, Generator
from yb_jax.ops.parameterizations import antisymmetric, banded_toeplitz

MAX_LENGTH = 4096  # The exponential's gradient keeps some 60 matrices: 4 GB at this length.


class YBDenseMixer(FlowMixer):
    """The flow `y = exp(s (A - A^T)) x` with a free matrix `A` (Khilar, 2026).

    `A` has a row and a column for each token, so the mixer works at one length only.

    >>> import jax
    >>> variables = jax.eval_shape(YBDenseMixer().init, jax.random.key(0), jax.numpy.ones((6, 2)))
    >>> [leaf.shape for leaf in jax.tree.leaves(variables)]
    [(6, 6)]

    Attributes:
        init_scale: the deviation of `A`'s initial entries.
        period: the tokens after which the input repeats; 0 for none. That hop starts 0.5 stronger.
    """

    init_scale: float = 0.1
    period: int = 0
    uses_period: ClassVar[bool] = True

    @nn.compact
    def generator(self, length: int, channels: int) -> Generator:
        _require_small(length)
        stored: Any = self.get_variable("params", grouped_name("matrix", "filter"))
        if stored is not None and len(stored) != length:
            raise UsageError(
                f"This yb_dense was built for length {len(stored)} and cannot run at {length}."
                " Pad or cut the input, or use yb, which works at any length."
            )

        def init(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
            free = self.init_scale * jax.random.normal(key, shape, dtype)
            return free + np.eye(length, k=self.period, dtype=dtype) / 2 if self.period else free

        return DenseGenerator(
            antisymmetric(self.weight("matrix", init, (length, length), "filter"))
        )


class YBLocalMixer(FlowMixer):
    """The flow `y = exp(s K) x` of a banded generator with open ends (Khilar, 2026).

    `K` is antisymmetric, and is constant along each diagonal, so it fits any length.

    >>> import jax
    >>> variables = jax.eval_shape(YBLocalMixer().init, jax.random.key(0), jax.numpy.ones((6, 2)))
    >>> sum(leaf.size for leaf in jax.tree.leaves(variables))  # Two bands and their factor.
    3

    Attributes:
        bands: the initial strengths of hops of 1, 2, ... tokens.
        init_scale: the initial value of a learned factor on all of them.
        period: the tokens after which the input repeats; 0 for none. That hop gets a band, which
            starts as the last of the others does.
    """

    bands: tuple[float, ...] = (1.0, 0.2)
    init_scale: float = 10.0
    period: int = 0
    uses_period: ClassVar[bool] = True

    @nn.compact
    def generator(self, length: int, channels: int) -> Generator:
        _require_small(length)
        require_positive(bands=len(self.bands))
        bands = self.weight("bands", initializers.fixed(self.bands), (len(self.bands),), "no_decay")
        scale = self.weight("scale", initializers.fixed(self.init_scale), (), "no_decay")
        matrix = banded_toeplitz(scale * bands, length)
        if self.period > len(self.bands):
            far = self.weight("period", initializers.fixed(self.bands[-1]), (), "no_decay")
            matrix += scale * far * antisymmetric(jnp.eye(length, k=self.period, dtype=far.dtype))
        return DenseGenerator(matrix)


def _require_small(length: int) -> None:
    if length > MAX_LENGTH:
        raise UsageError(
            f"yb_dense and yb_local exponentiate a length x length matrix and stop at {MAX_LENGTH}"
            f" tokens, not {length}. Use yb or yb_multiscale."
        )
