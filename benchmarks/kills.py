"""`make kills`: a run killed at random moments must end exactly as an undisturbed one."""

import contextlib
import dataclasses
import glob
import json
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from absl import app, flags

_PATIENCE_SECONDS = 300
_LONGEST_STRETCH = 30  # Records between two kills. Each takes a save.
# Large enough that a run outlasts its kills, and that its step is split over two cores.
_SMALL = (
    *("--length=512", "--train_size=200", "--val_size=50", "--test_size=50"),
    *("--width=32", "--depth=1", "--dropout=0.1", "--validations=8"),
)
_COMMANDS: dict[str, Sequence[str]] = {
    "a classifier": ("train", "--task=induction", "--steps=500"),
    "batch norm": ("train", "--task=induction", "--norm=batch", "--steps=500"),
    "a per-token run": ("train", "--task=parity", "--mixer=yb_selective", "--steps=500"),
}
_SWEEP = ("bench", "--mixers=yb,none", "--seeds=0,1", "--tune", "--rates=0.003,0.03", "--steps=150")
_SWEEP_SHARE = 0.3


@dataclasses.dataclass
class Outcome:
    killed_at: list[int] = dataclasses.field(default_factory=list)  # Records in the log.
    during_a_save: int = 0
    of_workers: int = 0
    differences: list[str] = dataclasses.field(default_factory=list)


def survive(arguments: Sequence[str], folder: Path, kills: int, seed: int = 0) -> Outcome:
    """Runs a command twice in `folder`, once with `kill -9`s. Every other kill aims at a save.

    In a sweep, two kills in three hit one worker, and the sweep must carry on by itself.
    """
    calm, rough = folder / "calm", folder / "rough"
    command = [sys.executable, "-m", "yb_jax", *arguments]
    subprocess.run([*command, f"--workdir={calm}"], check=True, stdout=subprocess.DEVNULL)
    command += [f"--workdir={rough}"]
    chance, outcome, total = random.Random(seed), Outcome(), _records(calm)
    # Frequent saves make the steps slow, so that the kills spread over the whole run.
    slowed, process = [*command, "--checkpoint_seconds=0.005"], None
    try:
        for index in range(kills):
            process = process or subprocess.Popen(slowed, stdout=subprocess.DEVNULL)
            if index % 5 == 4:
                time.sleep(chance.uniform(0, 4))  # While it starts up and restores.
            else:
                share = int(0.8 * total * (index + chance.random()) / kills)
                goal = max(_records(rough) + 1, min(share, _records(rough) + _LONGEST_STRETCH))
                wait(process, lambda goal=goal: _records(rough) >= goal)  # type: ignore[misc]
                if index % 2 == 0:
                    wait(process, lambda: _is_saving(rough))
                time.sleep(chance.uniform(0, 0.01 if index % 2 == 0 else 0.2))
            if process.poll() is not None:
                raise RuntimeError(
                    f"It ended with status {process.returncode} at kill {index + 1}."
                )
            if (workers := workers_of(process)) and index % 3 < 2 and index < kills - 1:
                chance.choice(workers).kill()
                outcome.of_workers += 1
            else:
                process.kill()
                process.wait()
                outcome.differences += [f"{left} outlived it" for left in still_running(workers)]
                process = None
            outcome.killed_at.append(_records(rough))
            outcome.during_a_save += _is_saving(rough)
    finally:
        if process:
            process.kill()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    expected, found = _contents(calm), _contents(rough)
    outcome.differences += [name for name in expected if expected[name] != found.get(name)]
    return outcome


def workers_of(sweep: subprocess.Popen[Any]) -> list[psutil.Process]:
    found = []
    for child in psutil.Process(sweep.pid).children():
        with contextlib.suppress(psutil.Error):
            found += [child] * any("LokyProcess" in word for word in child.cmdline())
    return found


def still_running(processes: Sequence[psutil.Process], seconds: float = 10) -> list[psutil.Process]:
    """Those that have not ended after a while. One that nobody has reaped has ended."""

    def runs(process: psutil.Process) -> bool:
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE
        return False

    deadline = time.monotonic() + seconds
    while (left := list(filter(runs, processes))) and time.monotonic() < deadline:
        time.sleep(0.05)
    return left


def wait(process: subprocess.Popen[Any], condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while process.poll() is None and not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("The run makes no progress.")
        time.sleep(0.004)


def _records(run: Path) -> int:
    return sum(log.read_bytes().count(b"\n") for log in _under(run, "metrics.jsonl"))


def _is_saving(run: Path) -> bool:
    return bool(_under(run, "checkpoints/*.orbax-checkpoint-tmp*"))


def _under(folder: Path, pattern: str) -> list[Path]:
    """In a run's folder, or in those of a sweep's runs."""
    # `Path.glob` raises if a checkpoint is removed while it walks.
    names = (name for p in (pattern, f"*/*/*/{pattern}") for name in glob.glob(p, root_dir=folder))
    return sorted(folder / name for name in names)


def _contents(folder: Path) -> dict[str, object]:
    runs = (path.parent for path in _under(folder, "result.json"))
    found = {f"{run.relative_to(folder)}: {k}": v for run in runs for k, v in _of_run(run).items()}
    return found | {"trials": [path.read_bytes() for path in folder.glob("*/*/tuning.json")]}


def _of_run(run: Path) -> dict[str, object]:
    with np.load(run / "model.npz") as model:
        parameters = {name: array.tobytes() for name, array in model.items()}
    result = json.loads((run / "result.json").read_text())
    saved = [] if result["config"]["trial"] else (run / "checkpoints").iterdir()
    return {
        "parameters": parameters,
        "metrics": (run / "metrics.jsonl").read_bytes(),
        "last checkpoint's step": max((int(path.name) for path in saved), default=0),
        "scores": [
            result.get(name) for name in ("test_accuracy", "test_loss", "val_loss", "best_step")
        ],
    }


def main(_: Sequence[str]) -> int:
    failed, of_the_sweep = False, max(1, round(_SWEEP_SHARE * flags.FLAGS.kills))
    each = max(1, (flags.FLAGS.kills - of_the_sweep) // len(_COMMANDS))
    plans = {name: (command, each) for name, command in _COMMANDS.items()}
    plans = {"a tuned sweep": (_SWEEP, of_the_sweep)} | ({} if flags.FLAGS.sweep_only else plans)
    for name, (command, kills) in plans.items():
        with tempfile.TemporaryDirectory() as folder:
            outcome = survive([*command, *_SMALL], Path(folder), kills, flags.FLAGS.seed)
        verdict = f"these differ: {outcome.differences}" if outcome.differences else "bit-identical"
        aims = f"{outcome.of_workers} of one worker and {outcome.during_a_save} during a save"
        print(f"{name}: {kills} kills, {aims}; {verdict}.", flush=True)
        failed |= bool(outcome.differences)
    return int(failed)


if __name__ == "__main__":
    flags.DEFINE_integer("kills", 100, "How many kills in all.")
    flags.DEFINE_integer("seed", 0, "Seeds the moments.")
    flags.DEFINE_bool("sweep_only", False, "Only the sweep's share of the kills.")
    app.run(main)
