"""Each implementation runs in a process of its own, under its own process-wide settings.

A TPU admits one process, so on an accelerator the JAX implementations share one.
"""

import concurrent.futures
import functools
import gc
import importlib
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.speed.cases import Case

MODULES = {"yb-jax": "ours", "plain JAX": "plain_jax", "PyTorch": "eager_torch"}
ready: dict[str, Callable[[], Any]] = {}


class Worker:
    """A process that runs the functions below, one call at a time.

    Its `settings` are none (""), `one core` with the allocator's, or those of the `command line`.
    """

    def __init__(self, settings: str = "") -> None:
        context = multiprocessing.get_context("spawn")
        self._pool = concurrent.futures.ProcessPoolExecutor(1, context, _start, (settings,))

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._pool.submit(function, *arguments).result()

    def close(self) -> None:
        self._pool.shutdown()


def _start(settings: str) -> None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch shares the GPU.
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # Compilation is timed too.
    if settings == "one core" and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    if settings == "one core":
        importlib.import_module("yb_jax.runtime").keep_freed_memory()
    elif settings:
        importlib.import_module("yb_jax.cli.process").configure_process()


def _module(name: str) -> Any:
    return importlib.import_module(f"benchmarks.speed.{MODULES[name]}")


@functools.lru_cache(maxsize=1)
def initial_params(case: Case) -> Any:
    return _module("yb-jax").initial_params(case)


def prepare(name: str, case: Case, params: Any) -> tuple[float, list[np.ndarray]]:
    """Builds a case and runs it once. Returns the seconds that took, and part of the outputs."""
    build = _module(name).build
    began = time.perf_counter()
    ready[name] = build(case, params)
    outputs = ready[name]()
    seconds = time.perf_counter() - began
    arrays = [np.asarray(out.cpu() if name == "PyTorch" else out) for out in outputs]
    return seconds, [array[:2].copy() if array.ndim else array for array in arrays]


def time_once(name: str) -> float:
    began = time.perf_counter()
    ready[name]()
    return time.perf_counter() - began


def release() -> None:
    ready.clear()
    gc.collect()


def scaling_point(case: Case, repeats: int) -> dict[str, Any]:
    """Our mixer's times, and the peak memory that the compiler planned for it on all devices."""
    ours = _module("yb-jax")
    # Most mixers' parameters fit every length, and initialising them takes a compilation.
    params = initial_params(case if case.mixer == "yb_dense" else case._replace(length=16))
    run, memory = ours.build_mixer(case, params)
    ready["yb-jax"] = run
    warm_up = time_once("yb-jax")
    seconds = [time_once("yb-jax") for _ in range(repeats if warm_up < 1 else 2)]
    release()
    return {"seconds": seconds, "bytes": memory}


def decoding_rate(mixer: str, context: int) -> float:
    return _module("yb-jax").decoding_rate(mixer, context)


def environment() -> dict[str, Any]:
    from yb_jax import runtime
    from yb_jax.ops.native import build
    from yb_jax.training.engine import hosts
    from yb_jax.training.store import results

    return {
        **results.devices(hosts.make_mesh()),
        "cores": runtime.usable_cores(),
        "vectors": [name for name in ("avx2", "avx512f", "asimd") if name in build.processor()],
        "versions": results.versions(),
    }


def peak_bytes() -> int:
    """The most that this process has held: on an accelerator, in its memory."""
    import jax

    if statistics := jax.local_devices()[0].memory_stats():
        return statistics["peak_bytes_in_use"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
