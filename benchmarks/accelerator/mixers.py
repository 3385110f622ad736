"""Each mixer's forward and backward pass, and the same mathematics in PyTorch."""

import concurrent.futures
import functools
import importlib
import importlib.util
from collections.abc import Iterator
from typing import Any

from benchmarks.accelerator.timing import (
    MISSING,
    Row,
    attempted,
    is_toy,
    milliseconds,
    precision_of,
)
from benchmarks.speed import cases, ours
from benchmarks.speed.cases import Case
from yb_jax.layers import MIXERS
from yb_jax.runtime import usable_cores

_SHORT_ONLY = ("yb_dense", "yb_local")  # Their matrices are as large as the length squared.
_AT_ONCE = 7  # Compiled together. Their rows come before the next are compiled.


def in_jax(names: list[str]) -> Iterator[Row]:
    def compiled(case: Case) -> tuple[Any, Any]:
        lowered = ours.lowered_mixer(case, _params(case))
        return lowered, lowered.compile()

    def timed(case: Case, future: Any) -> Row:
        lowered, program = future.result()
        run, size = ours.build_mixer(case, _params(case), program)
        return {"ms": milliseconds(run), "peak MB": _mb(size), "matmuls": precision_of(lowered)}

    for group in _cases(names or list(dict.fromkeys(("yb_tower", *cases.WITH_BASELINES, *MIXERS)))):
        # Compiling takes most of the time. It ends before any timing, which autotuning would upset.
        with concurrent.futures.ThreadPoolExecutor(usable_cores()) as pool:
            futures = {case: pool.submit(compiled, case) for case in group}
        for case, future in futures.items():
            yield attempted(_row(case, "yb-jax"), functools.partial(timed, case, future))


def in_pytorch(names: list[str]) -> Iterator[Row]:
    if not importlib.util.find_spec("torch"):
        yield {"by": "PyTorch"} | MISSING
        return
    theirs = importlib.import_module("benchmarks.speed.eager_torch")
    torch, on_gpu = theirs.torch, theirs.DEVICE == "cuda"
    if not on_gpu and not is_toy():
        yield {"by": "PyTorch", "note": "It cannot use this device, so it is not timed."}
        return
    torch.set_float32_matmul_precision("high" if on_gpu else "highest")  # As JAX's default is.

    def timed(case: Case, compiled: bool) -> Row:
        run = theirs.build_mixer(case, _params(case), compiled)
        run()
        if on_gpu:
            torch.cuda.reset_peak_memory_stats()
        row = {"ms": milliseconds(run), "matmuls": torch.get_float32_matmul_precision()}
        return row | {"peak MB": _mb(torch.cuda.max_memory_allocated()) if on_gpu else ""}

    chosen = [name for name in cases.WITH_BASELINES if name in names or not names]
    for compiled, by in enumerate(("PyTorch, eager", "PyTorch, compiled")):
        for case in (case for group in _cases(chosen) for case in group):
            yield attempted(_row(case, by), functools.partial(timed, case, bool(compiled)))


def _cases(names: list[str]) -> Iterator[list[Case]]:
    width, sizes = (16, [(2, 32)]) if is_toy() else (256, [(16, 1024), (1, 16384)])
    for batch, length in sizes:
        fitting = [name for name in names if name not in _SHORT_ONLY or length <= 1024]
        for dtype in ("float32", "bfloat16"):
            for first in range(0, len(fitting), _AT_ONCE):
                group = fitting[first : first + _AT_ONCE]
                yield [Case(name, batch, width, length, dtype=dtype) for name in group]


def _params(case: Case) -> Any:
    """Most mixers' parameters fit every length, and initialising them takes a compilation."""
    length = case.length if case.mixer == "yb_dense" else 16
    return _initial(Case(case.mixer, 1, case.width, length))


_initial = functools.cache(ours.initial_params)


def _row(case: Case, by: str) -> Row:
    size = f"{case.batch} x {case.length:,} x {case.width}"
    return {"mixer": case.mixer, "batch x length x width": size, "dtype": case.dtype, "by": by}


def _mb(size: int) -> str:
    return f"{size / 1e6:,.1f}"
