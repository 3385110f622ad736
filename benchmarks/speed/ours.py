"""The library's mixers, as a user imports them."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.speed import cases
from yb_jax.models import TokenModel, sample
from yb_jax.training.engine.memory import planned_bytes
from yb_jax.training.settings.mixers import MixerSpec


def model(case: cases.Case) -> Any:
    return MixerSpec.parse(case.mixer).preferring(causal=bool(case.form)).parts[0]()


def initial_params(case: cases.Case) -> dict[str, Any]:
    variables = jax.jit(model(case).init)(jax.random.key(0, impl="rbg"), cases.inputs(case)[0][:1])
    return jax.device_get(variables.get("params", {}))


def lowered_mixer(case: cases.Case, params: Any) -> Any:
    """`(params, x, cotangent)` to the output, and the gradients of the input and the parameters."""
    mixer = model(case)

    def passes(params: Any, x: jax.Array, cotangent: jax.Array) -> Any:
        out, back = jax.vjp(lambda p, h: mixer.apply({"params": p}, h), params, x)
        return out, *back(cotangent.astype(out.dtype))[::-1]

    x = jax.ShapeDtypeStruct((case.batch, case.length, case.width), case.dtype)
    return jax.jit(passes).lower(params, x, x)


def build_mixer(case: cases.Case, params: Any, both: Any = None) -> tuple[Callable[[], Any], int]:
    """A function that returns the output and the input's gradient, and its bytes at the peak."""
    both = both or lowered_mixer(case, params).compile()
    arguments = jax.device_put((params, *(x.astype(case.dtype) for x in cases.inputs(case))))
    return lambda: jax.block_until_ready(both(*arguments))[:2], planned_bytes(both)


def build(case: cases.Case, params: Any) -> Callable[[], Any]:
    """A function that does the work once."""
    return build_mixer(case, params)[0]


def decoding_rate(mixer: str, context: int, tokens: int = 200) -> float:
    """Tokens a second for one sequence, after a prompt of `context` tokens."""
    (causal,) = MixerSpec.parse(mixer).preferring(causal=True).parts
    language_model = TokenModel(causal, 256, 256, width=64, depth=4)
    variables = jax.jit(language_model.init)(jax.random.key(0, impl="rbg"), np.zeros((1, 1), int))
    stream = sample(language_model, variables, [[1] * context], 2 + tokens)
    next(stream), next(stream)  # These read the prompt and compile.
    began = time.perf_counter()
    return sum(1 for _ in stream) / (time.perf_counter() - began)
