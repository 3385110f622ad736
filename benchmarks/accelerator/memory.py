"""The matrix memory's forward and backward pass, beside other libraries' gated delta rules."""

import concurrent.futures
import functools
import importlib
import importlib.util
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.accelerator.timing import (
    MISSING,
    Row,
    attempted,
    is_toy,
    milliseconds,
    precision_of,
)
from yb_jax.ops.memory import Writes, write_and_read
from yb_jax.runtime import usable_cores

_PRECISIONS = {
    "float32, highest": ("float32", "highest"),
    "float32, default": ("float32", None),
    "bfloat16": ("bfloat16", None),
}
_AGREEMENT, _CHECKED_TOKENS = 3e-2, 256
Passes = Callable[[], Any]  # Returns the output, after the backward pass has ended too.


def measure(_: list[str]) -> Iterator[Row]:
    sizes = [(64, 16)] if is_toy() else itertools.product((2048, 16384), (64, 128, 16))
    chunks = (16, 32) if is_toy() else (32, 64, 128)
    for length, size in sizes:
        shape = (1, length, 2, size) if is_toy() else (16384 // length, length, 512 // size, size)
        arrays, row = _inputs(shape), {"batch x length x heads x size": " x ".join(map(str, shape))}
        expected = _expected(arrays)
        with concurrent.futures.ThreadPoolExecutor(usable_cores()) as pool:
            ours = {
                (name, chunk): pool.submit(_ours, arrays, chunk, *how)
                for name, how in _PRECISIONS.items()
                for chunk in chunks
            }
        for name in _PRECISIONS:
            rows = [
                attempted(
                    row | {"precision": name, "by": f"yb-jax, chunks of {chunk}"},
                    functools.partial(_timed, ours[name, chunk].result, expected),
                )
                for chunk in chunks
            ]
            best = min(rows, key=lambda found: float(found.get("ms", "inf")))
            yield from (r | {"best chunk": "yes" * (r is best and "ms" in r)} for r in rows)
        for by, (module, build) in _PEERS.items():
            timed = functools.partial(_timed, functools.partial(build, arrays), expected)
            peer = row | {"precision": "bfloat16", "by": by}
            yield attempted(peer, timed) if importlib.util.find_spec(module) else peer | MISSING


def _inputs(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Queries, keys, values, log decays and rates. The last two lack the last axis."""
    random = np.random.default_rng(0)
    query, key, value = random.standard_normal((3, *shape), np.float32)
    query, key = (a / np.linalg.norm(a, axis=-1, keepdims=True) for a in (query, key))
    decay, rate = random.random((2, *shape[:-1]), np.float32)
    return [query, key, value, -0.1 * decay, rate]


def _delta_rule(query: Any, key: Any, value: Any, decay: Any, rate: Any, **how: Any) -> jax.Array:
    batch, _, heads, size = value.shape
    writes = Writes(key, value, query, decay[..., None], rate[..., None])
    return write_and_read(writes, jnp.zeros((batch, heads, size, size)), **how)[0]


def _expected(arrays: list[np.ndarray]) -> np.ndarray:
    reference = jax.jit(functools.partial(_delta_rule, backend="reference"))
    return np.asarray(reference(*(a[:1, :_CHECKED_TOKENS] for a in arrays)))


def _timed(build: Callable[[], tuple[Passes, Row]], expected: np.ndarray) -> Row:
    run, how = build()
    output = run()[:1, :_CHECKED_TOKENS]
    output = np.asarray(output.float().cpu() if hasattr(output, "cpu") else output, np.float32)
    gap = np.linalg.norm(output - expected) / np.linalg.norm(expected)
    if not gap < _AGREEMENT:
        raise ArithmeticError(f"It differs from the reference by {gap:.1e}, so it is not timed.")
    return {"ms": milliseconds(run), "from the reference": f"{gap:.0e}", **how}


def _in_jax(function: Any, arrays: list[np.ndarray], dtype: str) -> tuple[Passes, Row]:
    def passes(*inputs: Any) -> Any:
        output, pull_back = jax.vjp(function, *inputs)
        return output, pull_back(output)

    inputs = [jnp.asarray(a, dtype if a.ndim == 4 else "float32") for a in arrays]
    program = (lowered := jax.jit(passes).lower(*inputs)).compile()
    kernels = sorted(set(re.findall(r"custom_call @([\w.$]+)", lowered.as_text())))
    how = {"kernels": ", ".join(kernels) or "none: plain JAX", "matmuls": precision_of(lowered)}
    return lambda: jax.block_until_ready(program(*inputs))[0], how


def _ours(arrays: list[np.ndarray], chunk: int, dtype: str, precision: Any) -> tuple[Passes, Row]:
    return _in_jax(functools.partial(_delta_rule, chunk=chunk, precision=precision), arrays, dtype)


def _jax_linear_attention(arrays: list[np.ndarray]) -> tuple[Passes, Row]:
    attend = importlib.import_module("jla.ops").linear_attention

    def function(query: Any, key: Any, value: Any, decay: Any, rate: Any) -> Any:
        found = attend("gated_deltanet", query, key, value, g=decay, beta=rate, scale=1.0)
        return jax.tree.leaves(found)[0]

    return _in_jax(function, arrays, "bfloat16")


def _fla(arrays: list[np.ndarray]) -> tuple[Passes, Row]:
    """Its kernels need a GPU. A rehearsal takes its plain loop, which has the same arguments."""
    torch, rules = map(importlib.import_module, ("torch", "fla.ops.gated_delta_rule"))
    on_gpu = torch.cuda.is_available()
    rule = rules.chunk_gated_delta_rule if on_gpu else rules.naive_recurrent_gated_delta_rule
    inputs = [torch.tensor(a, device="cuda" if on_gpu else "cpu") for a in arrays]
    inputs = [(a.bfloat16() if a.ndim == 4 else a).requires_grad_() for a in inputs]

    def passes() -> Any:
        output, _ = rule(*inputs[:3], g=inputs[3], beta=inputs[4], scale=1.0)
        torch.autograd.grad(output, inputs, output)
        if on_gpu:
            torch.cuda.synchronize()
        return output.detach()

    return passes, {"kernels": "Triton, by chunks" if on_gpu else "none: its plain loop"}


_PEERS = {
    "fla-core": ("fla", _fla),
    "jax-linear-attention": ("jla", _jax_linear_attention),
}
