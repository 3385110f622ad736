"""The parts. Each runs in a process of its own, which appends its rows to a file as they come."""

import contextlib
import importlib.metadata
import json
import os
import platform
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks.accelerator import memory, mixers, training
from benchmarks.accelerator.timing import ERROR, Row, is_toy
from yb_jax import runtime
from yb_jax.cli import verification
from yb_jax.training.engine import hosts
from yb_jax.training.store import results


class Part(NamedTuple):
    """`rows` takes the mixers that were asked for. `seconds` is its share of nine minutes."""

    rows: Callable[[list[str]], Iterator[Row]]
    seconds: int
    title: str
    is_check: bool = False  # It fails unless it ends.
    flags: str = ""  # For XLA.


def _versions(_: list[str]) -> Iterator[Row]:
    found = {**results.devices(hosts.make_mesh()), **results.versions()}
    for name in ("torch", "triton", "fla-core", "jax-linear-attention", "libtpu"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    found |= {
        "runtime": " ".join(jax.devices()[0].client.platform_version.split()),
        "host": f"{platform.system()} {platform.machine()}, {runtime.usable_cores()} cores",
        "XLA_FLAGS": os.environ.get("XLA_FLAGS", ""),
        "sizes": "toys, since this is a CPU" if is_toy() else "full",
    }
    yield from ({"name": name, "value": value} for name, value in found.items())


def _verify(_: list[str]) -> Iterator[Row]:
    checks = verification.run_checks()
    yield {"check": f"{sum(check.passed for check in checks)} of {len(checks)} pass"}
    for check in (c for c in checks if not c.passed or c.name.startswith("attention")):
        row = {"check": check.name, "residual": f"{check.residual:.1e}"}
        yield row | ({} if check.passed else {ERROR: f"Its limit is {check.limit:.0e}."})


_MIXERS, _LOOP = "One mixer, forward and backward", "The step loop, where the host is the limit"
PARTS = {  # The most useful first.
    "versions": Part(_versions, 20, "Versions", is_check=True),
    "verify": Part(_verify, 190, "yb-jax verify", is_check=True),
    "kill": Part(training.kill, 60, "A kill, and the resume", is_check=True),
    "trainer": Part(training.pace, 70, "The trainer on lra_image, against its bare step"),
    "loop": Part(training.loop, 20, _LOOP, flags="--xla_gpu_enable_command_buffer=-WHILE"),
    "while": Part(training.loop, 20, _LOOP, flags="--xla_gpu_enable_command_buffer=+WHILE"),
    "memory": Part(memory.measure, 60, "The matrix memory, forward and backward"),
    "mixers": Part(mixers.in_jax, 55, _MIXERS),
    "pytorch": Part(mixers.in_pytorch, 30, _MIXERS),
}


def _run(name: str, path: str, *names: str) -> None:
    runtime.quiet_libraries()
    runtime.configure(1)
    with Path(path).open("a") as file:
        for row in PARTS[name].rows(list(names)):
            print(json.dumps(row), file=file, flush=True)


if __name__ == "__main__":
    _run(*sys.argv[1:])
