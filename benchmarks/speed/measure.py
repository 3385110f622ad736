"""The measurements: implementations side by side, growth with length, memory and start-up."""

import contextlib
import importlib.metadata
import importlib.util
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import jax
import numpy as np

from benchmarks.speed import cases, cells, workers
from benchmarks.speed.cases import Case
from yb_jax.console import say
from yb_jax.errors import RunError

SIZES = ((32, 64), (8, 256))  # Batch and width.
LENGTHS = (1024, 4096, 16384)
CONTEXTS = (64, 4096)
_SCALING_BATCH, _SCALING_WIDTH = 2, 64
_LONGEST = {"yb_dense": 1024, "yb_local": 1024}


class Bench:
    """The implementations, each warm in its process."""

    def __init__(self) -> None:
        self._importer = workers.Worker()
        self.environment = self._importer(workers.environment)
        platform = self.environment["platform"]
        self._baselines = {"plain JAX": self._importer}
        if importlib.util.find_spec("torch") and platform != "tpu":
            self._baselines["PyTorch"] = workers.Worker()
            self.environment["versions"]["torch"] = importlib.metadata.version("torch")
        else:
            say("PyTorch is left out: it is not installed, or cannot use this device.")
        # An accelerator's default matmul, which all three use for dense layers, has three digits.
        self._tolerance = 2e-3 if platform == "cpu" else 5e-2

    def close(self) -> None:
        for worker in self._baselines.values():
            worker.close()

    def compare(self, case: Case, repeats: int) -> dict[str, Any]:
        """Checks that the implementations agree, then times them in turn, round after round."""
        say(str(case))
        entrants = [("yb-jax", self._importer)]
        for name, worker in self._baselines.items():
            if name == "plain JAX" if case.form else case.mixer in cases.WITH_BASELINES:
                entrants.append((name, worker))
        params = self._importer(workers.initial_params, case)
        prepared = {name: worker(workers.prepare, name, case, params) for name, worker in entrants}
        gap = disagreement([out for _, out in prepared.values()]) if len(entrants) > 1 else None
        if gap is not None and not gap < self._tolerance:
            raise RunError(f"The implementations of {case} differ by {gap:.1e}, so are not timed.")
        seconds: dict[str, list[float]] = {name: [] for name in prepared}
        for turn in range(3 * repeats):
            for index in np.roll(range(len(entrants)), turn):
                time.sleep(0.03)  # Lets the previous process's threads stop spinning.
                name, worker = entrants[index]
                seconds[name].append(round(worker(workers.time_once, name), 5))
        for _, worker in entrants:
            worker(workers.release)
        return {
            "case": case._asdict(),
            "seconds": seconds,
            "first_call": {name: first for name, (first, _) in prepared.items()},
            "disagreement": gap,
        }

    def scaling(self, mixer: str, repeats: int) -> dict[str, Any]:
        say(f"{mixer} against length")
        return {
            str(length): self._importer(
                workers.scaling_point,
                Case(mixer, _SCALING_BATCH, _SCALING_WIDTH, length),
                3 * repeats,
            )
            for length in LENGTHS
            if length <= _LONGEST.get(mixer, length)
        }

    def decoding(self, mixer: str) -> dict[str, float]:
        say(f"{mixer} decoding")
        return {str(n): self._importer(workers.decoding_rate, mixer, n) for n in CONTEXTS}


def in_turn(
    calls: dict[str, Callable[[], Any]], repeats: int, times_itself: bool = False
) -> dict[str, float]:
    """The median seconds of each, taking turns so that a drift of the machine hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            began, found = time.perf_counter(), jax.block_until_ready(call())
            seconds[name].append(found if times_itself else time.perf_counter() - began)
    return {name: round(median(values), 5) for name, values in seconds.items()}


def disagreement(outputs: Sequence[Sequence[Any]]) -> float:
    """The largest relative distance of any implementation's output from the first's."""
    gaps = [
        np.linalg.norm(theirs - ours) / np.linalg.norm(ours)
        for other in outputs[1:]
        for ours, theirs in zip(outputs[0], other, strict=True)
    ]
    return float(np.max(gaps))


def paper_step_bytes() -> int:
    """The peak resident memory of a process that takes a `yb` step of the paper preset's size."""
    with contextlib.closing(workers.Worker("command line")) as worker:
        worker(_take_a_paper_step)
        return worker(workers.peak_bytes)


def _take_a_paper_step() -> None:
    cells.build(cells.make_cell("lra_image", "yb", preset="paper"))()


def seconds_to_first_step() -> float:
    """From starting `yb-jax bench` to its first logged step, the second time."""
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            log = Path(folder, "induction", "yb", "seed0", "metrics.jsonl")
            began = time.perf_counter()
            with subprocess.Popen(
                [sys.executable, "-m", "yb_jax", "bench", f"--workdir={folder}"]
            ) as process:
                while not (log.exists() and log.stat().st_size):
                    if process.poll() is not None:
                        raise RunError("`yb-jax bench` ended before its first step.")
                    time.sleep(0.05)
                seconds = time.perf_counter() - began
                process.kill()
    return seconds
