"""The native kernel: against our JAX path and a peer."""

import contextlib
import importlib
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.speed import workers
from benchmarks.speed.measure import disagreement, in_turn
from yb_jax import ops
from yb_jax.console import say
from yb_jax.errors import RunError
from yb_jax.escaping import markdown_table
from yb_jax.ops import native
from yb_jax.ops.memory import Writes, write_and_read

_SHAPES = ((16, 1024, 32), (32, 1024, 64), (8, 1024, 256), (2, 16384, 64))  # Batch, length, width.
_HEADS, _PEER = 4, "jla"


def measure(repeats: int) -> dict[str, Any]:
    with contextlib.closing(workers.Worker("one core")) as worker:
        return {"ops": worker(time_ops, repeats)}


def tables(found: dict[str, Any]) -> str:
    def ms(seconds: float | None) -> str:
        return "" if seconds is None else f"{1e3 * seconds:,.0f}"

    def ratio(other: float | None, ours: float) -> str:
        return "" if other is None else f"{other / ours:.1f}"

    lines = []
    for row in found["ops"]:
        ours, plain, peer = (row["seconds"].get(name) for name in ("native", "jax", "peer"))
        memory = " / ".join(f"{row['bytes'][name] / 1e6:,.0f}" for name in ("native", "jax"))
        times = [*map(ms, (ours, plain, peer)), ratio(plain, ours), ratio(peer, ours)]
        lines.append([row["rule"], " x ".join(map(str, row["shape"])), *times, memory])
    header = ["kernel", "JAX", "peer", "ratio to JAX", "ratio to peer", "MB, kernel / JAX"]
    return markdown_table(["rule, in ms", "batch x length x width", *header], lines)


def time_ops(repeats: int) -> list[dict[str, Any]]:
    """Forward and backward. Each implementation gets its inputs in its own layout."""
    if not native.is_available():
        raise RunError("The native kernel is not in use, so it cannot be timed.")
    rules = {
        "keyed sweep": {name: _keyed_sweep(name) for name in ("native", "jax")},
        "gated delta rule": {name: _delta_rule(name) for name in ("native", "jax")},
    }
    if importlib.util.find_spec(_PEER):
        rules["gated delta rule"]["peer"] = _peer
    else:
        say("The peer is left out: jax-linear-attention is not installed.")
    rows = []
    for rule, forms in rules.items():
        for shape in _SHAPES:
            arrays = jax.device_put(_inputs(rule, *shape))
            programs = {
                name: _both_passes(form).lower(*arrays).compile() for name, form in forms.items()
            }
            calls: Any = {name: (lambda p=p, a=arrays: p(*a)) for name, p in programs.items()}
            if (
                not (gap := disagreement([jax.device_get(call()) for call in calls.values()]))
                < 2e-3
            ):
                raise RunError(f"The forms of the {rule} differ by {gap:.1e}, so are not timed.")
            plans: Any = {name: program.memory_analysis() for name, program in programs.items()}
            sizes = {n: p.temp_size_in_bytes + p.output_size_in_bytes for n, p in plans.items()}
            rows.append(
                {"rule": rule, "shape": shape, "seconds": in_turn(calls, repeats), "bytes": sizes}
            )
    return rows


def _inputs(rule: str, batch: int, length: int, width: int) -> list[np.ndarray]:
    random, size = np.random.default_rng(0), width // _HEADS
    shape = (batch, _HEADS, length) if rule == "keyed sweep" else (batch, length, _HEADS)
    cotangent, key, value, query = random.standard_normal((4, *shape, size), np.float32)
    key, query = (a / np.linalg.norm(a, axis=-1, keepdims=True) for a in (key, query))
    decay, rate = random.random((2, *shape), np.float32)
    return [cotangent, key, value] + [query, -decay / 10, rate] * (rule != "keyed sweep")


def _both_passes(form: Callable[..., jax.Array]) -> Any:
    def passes(cotangent: jax.Array, *inputs: jax.Array) -> Any:
        output, pull_back = jax.vjp(form, *inputs)
        return output, *pull_back(cotangent)

    return jax.jit(passes)


def _keyed_sweep(backend: str) -> Callable[..., jax.Array]:
    return lambda key, value: ops.keyed_sweep(key, value, backend=backend)[0]


def _delta_rule(backend: str) -> Callable[..., jax.Array]:
    def rule(key: Any, value: Any, query: Any, log_decay: Any, rate: Any) -> jax.Array:
        state = jax.numpy.zeros((len(key), _HEADS, key.shape[-1], value.shape[-1]))
        writes = Writes(key, value, query, log_decay[..., None], rate[..., None])
        return write_and_read(writes, state, backend=backend)[0]

    return rule


def _peer(key: Any, value: Any, query: Any, log_decay: Any, rate: Any) -> jax.Array:
    attend = importlib.import_module(f"{_PEER}.ops").linear_attention
    found = attend("gated_deltanet", query, key, value, g=log_decay, beta=rate, scale=1.0)
    return found[0] if isinstance(found, tuple) else found
