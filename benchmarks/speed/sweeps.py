"""A whole sweep: its compilations, and a worker's memory."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from yb_jax.console import say
from yb_jax.errors import RunError
from yb_jax.escaping import markdown_table
from yb_jax.runtime import usable_cores

ROOT = Path(__file__).parents[2]
_TUNED = ("--task=induction", "--mixers=yb,s4d_lin", "--tune", "--pool=max", "--steps=30")
_RUNS = 50
_MANY = ("--mixers=yb", "--steps=30", "--workers=1", f"--seeds={','.join(map(str, range(_RUNS)))}")


def measure() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        top = Path(name)
        return {"cores": usable_cores()} | _compilations(top / "tuned") | _memory(top / "many")


def cold_environment(**more: str) -> dict[str, str]:
    """For a process that finds no compiled programs."""
    return {name: v for name, v in os.environ.items() if "COMPILATION_CACHE" not in name} | more


def table(found: dict[str, Any]) -> str:
    early, late = found["worker_bytes"]
    compiled = f"{found['compilations']}, for {found['runs']} runs of 2 models"
    rows = [
        [f"Steps compiled by the {found['cores']} workers of a tuned sweep", compiled],
        [
            f"A worker's memory after 5 runs; after {_RUNS - 1}",
            f"{early / 1e6:.0f}; {late / 1e6:.0f} MB",
        ],
    ]
    return markdown_table(["measure", "value"], rows)


def _start(folder: Path, flags: tuple[str, ...], **more: str) -> Any:
    say(f"yb-jax bench {' '.join(flags)[:80]}")
    folder.mkdir()
    with (folder / "log").open("w") as log:
        return subprocess.Popen(
            [sys.executable, "-m", "yb_jax", "bench", *flags, f"--workdir={folder / 'runs'}"],
            cwd=ROOT,
            env=cold_environment(YB_JAX_CACHE=str(folder / "cache"), **more),
            stdout=log,
            stderr=log,
        )


def _finish(process: subprocess.Popen[bytes], folder: Path) -> str:
    status, log = process.wait(), (folder / "log").read_text()
    if status:
        raise RunError(f"A sweep failed:\n{log[-2000:]}")
    return log


def _results(folder: Path) -> list[Path]:
    return sorted(folder.glob("runs/*/*/*/result.json"))


def _compilations(folder: Path) -> dict[str, int]:
    """JAX logs each one, even if it then finds the program in the cache on disk."""
    log = _finish(_start(folder, _TUNED, JAX_LOG_COMPILES="1"), folder)
    return {"compilations": log.count("Compiling jit(train_loop)"), "runs": len(_results(folder))}


def _memory(folder: Path) -> dict[str, list[int]]:
    from benchmarks import kills  # It needs psutil, which the other parts can do without.

    process, sizes = _start(folder, _MANY), []
    for count in (5, _RUNS - 1):
        kills.wait(process, lambda count=count: len(_results(folder)) >= count)  # type: ignore[misc]
        sizes.append(kills.workers_of(process)[0].memory_info().rss)
    _finish(process, folder)
    return {"worker_bytes": sizes}
