"""The measurements: implementations side by side, growth with length, memory and start-up."""

import importlib.metadata
import importlib.util
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed import cases, workers
from benchmarks.speed.cases import Case
from yb_jax.console import say
from yb_jax.errors import RunError

SIZES = ((32, 64, 4), (8, 256, 8))  # Batch, width and depth.
LENGTHS = (1024, 4096, 16384)
CONTEXTS = (64, 4096)
_SCALING_BATCH, _SCALING_WIDTH = 2, 64
_LONGEST = {"yb_dense": 1024, "yb_local": 1024}


class Bench:
    """The implementations, each warm in its process."""

    def __init__(self) -> None:
        self._trainer = workers.Worker("command line")
        self.environment = self._trainer(workers.environment)
        platform = self.environment["platform"]
        # Each baseline's first process has no settings, and the second has the allocator's.
        self._baselines = {"plain JAX": [self._trainer]}
        if platform == "cpu":
            self._baselines["plain JAX"] = [workers.Worker(), workers.Worker("allocator")]
        self._importer = self._baselines["plain JAX"][0]
        if importlib.util.find_spec("torch") and platform != "tpu":
            self._baselines["PyTorch"] = [workers.Worker(), workers.Worker("allocator")]
            self.environment["versions"]["torch"] = importlib.metadata.version("torch")
        else:
            say("PyTorch is left out: it is not installed, or cannot use this device.")
        # An accelerator's default matmul, which all three use for dense layers, has three digits.
        self._tolerance = 2e-3 if platform == "cpu" else 5e-2

    def close(self) -> None:
        for worker in (self._trainer, *(w for group in self._baselines.values() for w in group)):
            worker.close()

    def matmul_peak(self) -> float:
        peaks = [group[0](workers.matmul_peak, name) for name, group in self._baselines.items()]
        return max(self._trainer(workers.matmul_peak, "yb-jax"), *peaks)

    def compare(self, case: Case, repeats: int) -> dict[str, Any]:
        """Checks that the implementations agree, then times them in turn, round after round.

        A single mixer has no process settings on any side. In a step, ours has the command
        line's, and a baseline is timed with and without the allocator's, and keeps the faster.
        """
        say(str(case))
        entrants = [("yb-jax", self._trainer if case.depth else self._importer)]
        for name, group in self._baselines.items():
            if name == "plain JAX" if case.form else case.mixer in cases.WITH_BASELINES:
                entrants += [(name, worker) for worker in (group if case.depth else group[:1])]
        params = self._importer(workers.initial_params, case)
        prepared = [worker(workers.prepare, name, case, params) for name, worker in entrants]
        gap = None
        if not case.dropout and len(entrants) > 1:  # Each draws its own dropout masks.
            gap = disagreement([outputs for _, outputs in prepared])
            if not gap < self._tolerance:
                raise RunError(
                    f"The implementations of {case} differ by {gap:.1e}, so are not timed."
                )
        seconds: list[list[float]] = [[] for _ in entrants]
        for turn in range(repeats * (1 if case.depth else 3)):
            for index in np.roll(range(len(entrants)), turn):
                time.sleep(0.03)  # Lets the previous process's threads stop spinning.
                name, worker = entrants[index]
                seconds[index].append(round(worker(workers.time_once, name), 5))
        for _, worker in entrants:
            worker(workers.release)
        slowest_first = sorted(range(len(entrants)), key=lambda index: -np.median(seconds[index]))
        best = {entrants[index][0]: index for index in slowest_first}
        return {
            "case": case._asdict(),
            "seconds": {name: seconds[index] for name, index in best.items()},
            "first_call": {name: prepared[index][0] for name, index in best.items()},
            "disagreement": gap,
        }

    def scaling(self, mixer: str, repeats: int) -> dict[str, Any]:
        say(f"{mixer} against length")
        return {
            str(length): self._importer(
                workers.scaling_point,
                Case(mixer, _SCALING_BATCH, _SCALING_WIDTH, 0, length),
                3 * repeats,
            )
            for length in LENGTHS
            if length <= _LONGEST.get(mixer, length)
        }

    def decoding(self, mixer: str) -> dict[str, float]:
        say(f"{mixer} decoding")
        return {str(n): self._importer(workers.decoding_rate, mixer, n) for n in CONTEXTS}


def disagreement(outputs: Sequence[Sequence[np.ndarray]]) -> float:
    """The largest relative distance of any implementation's output from the first's."""
    gaps = [
        np.linalg.norm(theirs - ours) / np.linalg.norm(ours)
        for other in outputs[1:]
        for ours, theirs in zip(outputs[0], other, strict=True)
    ]
    return float(np.max(gaps))


def paper_step_bytes() -> int:
    """The peak resident memory of a process that takes a `yb` step of the paper preset's size."""
    worker = workers.Worker("command line")
    case = Case("yb", batch=48, width=256, depth=8, length=1024, dropout=0.1)
    worker(workers.prepare, "yb-jax", case, worker(workers.initial_params, case))
    peak = worker(workers.peak_bytes)
    worker.close()
    return peak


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
