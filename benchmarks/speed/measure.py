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
LENGTHS = (256, 1024, 4096, 16384)
_SCALING_BATCH, _SCALING_WIDTH = 2, 64
_LONGEST = {"yb_dense": 1024, "yb_local": 1024}


class Bench:
    """The implementations, each warm in its process."""

    def __init__(self) -> None:
        ours = workers.Worker(tuned=True)
        self.environment = ours(workers.environment)
        platform = self.environment["platform"]
        self.workers = {
            "yb-jax": ours,
            "plain JAX": workers.Worker(False) if platform == "cpu" else ours,
        }
        if importlib.util.find_spec("torch") and platform != "tpu":
            self.workers["PyTorch"] = workers.Worker(tuned=False)
            self.environment["versions"]["torch"] = importlib.metadata.version("torch")
        else:
            say("PyTorch is left out: it is not installed, or cannot use this device.")
        # An accelerator's default matmul, which all three use for dense layers, has three digits.
        self._tolerance = 2e-3 if platform == "cpu" else 5e-2

    def close(self) -> None:
        for worker in self.workers.values():
            worker.close()

    def matmul_peak(self) -> float:
        return max(worker(workers.matmul_peak, name) for name, worker in self.workers.items())

    def compare(self, case: Case, repeats: int) -> dict[str, Any]:
        """Checks that the implementations agree, then times them in turn, round after round."""
        say(str(case))
        names = list(self.workers) if case.mixer in cases.WITH_BASELINES else ["yb-jax"]
        params = self.workers["yb-jax"](workers.initial_params, case)
        first, outputs = {}, {}
        for name in names:
            first[name], outputs[name] = self.workers[name](workers.prepare, name, case, params)
        gap = None
        if not case.dropout and len(names) > 1:  # Each draws its own dropout masks.
            gap = disagreement(list(outputs.values()))
            if not gap < self._tolerance:
                raise RunError(
                    f"The implementations of {case} differ by {gap:.1e}, so are not timed."
                )
        seconds: dict[str, list[float]] = {name: [] for name in names}
        for turn in range(repeats * (1 if case.depth else 3)):
            for name in np.roll(names, turn).tolist():
                time.sleep(0.03)  # Lets the previous process's threads stop spinning.
                seconds[name].append(round(self.workers[name](workers.time_once, name), 5))
        for worker in self.workers.values():
            worker(workers.release)
        return {
            "case": case._asdict(),
            "seconds": seconds,
            "first_call": first,
            "disagreement": gap,
        }

    def scaling(self, mixer: str, repeats: int) -> dict[str, Any]:
        say(f"{mixer} against length")
        return {
            str(length): self.workers["yb-jax"](
                workers.scaling_point,
                Case(mixer, _SCALING_BATCH, _SCALING_WIDTH, 0, length),
                3 * repeats,
            )
            for length in LENGTHS
            if length <= _LONGEST.get(mixer, length)
        }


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
    worker = workers.Worker(tuned=True)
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
