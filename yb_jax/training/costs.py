"""What a run will cost, from a trace of its forward pass and with no compiling. All are rough."""

import functools
import math
import timeit
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from yb_jax.data.source import Layout
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.model import build_model, count_parameters

_PASSES = 3  # The backward pass costs twice the forward one.
_KEPT = 3  # The arrays that the backward pass needs, for each that a matmul or a transform gives.
_EFFICIENCY = 0.25  # Of a step, against one large matmul.


class Cost(NamedTuple):
    """`flops` and `bytes` are those of one step on the whole batch."""

    parameters: int
    flops: float
    bytes: float

    def seconds(self, steps: int) -> float:
        return steps * self.flops / (_EFFICIENCY * _flops_a_second())


def cost_of(config: Config, layout: Layout) -> Cost:
    model = build_model(config, layout)
    parameters, (flops, size) = count_parameters(model, layout), _of_an_example(model, layout)
    # Beside each parameter stand its gradient and Adam's two moments.
    memory = 16 * parameters + _KEPT * size * config.batch_size
    return Cost(parameters, _PASSES * flops * config.batch_size, memory)


@functools.lru_cache(maxsize=256)
def _of_an_example(model: Any, layout: Layout) -> np.ndarray:
    inputs = jax.ShapeDtypeStruct(*layout.inputs(1))
    return _counted(jax.make_jaxpr(lambda x: model.init(jax.random.key(0), x))(inputs).jaxpr)


def _counted(jaxpr: Any) -> np.ndarray:
    """The FLOPs and the output bytes of its matmuls and transforms. A loop keeps one turn's."""
    total = np.zeros(2)
    for step in jaxpr.eqns:
        if step.primitive.name in ("dot_general", "fft"):
            first, out = step.invars[0].aval, step.outvars[0].aval
            axes = step.params.get("dimension_numbers", [[()]])[0][0]
            each = 2 * math.prod(first.shape[n] for n in axes) if axes else 5 * math.log2(out.size)
            total += each * out.size, out.size * out.dtype.itemsize
        for inner in jax.extend.core.jaxprs_in_params(step.params):
            total += _counted(inner) * (step.params.get("length", 1), 1)
    return total


@functools.cache
def _flops_a_second() -> float:
    size = 512 if jax.default_backend() == "cpu" else 4096
    square, matrix = jax.jit(lambda a: a @ a), jnp.ones((size, size))
    seconds = timeit.repeat(lambda: square(matrix).block_until_ready(), number=1, repeat=5)
    return 2 * size**3 / min(seconds) * (1 if size == 512 else jax.device_count())
