"""`make kills`: a run killed at random moments must end exactly as an undisturbed one."""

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

import numpy as np
from absl import app, flags

_PATIENCE_SECONDS = 300
_SMALL = (
    *("--length=32", "--train_size=200", "--val_size=50", "--test_size=50"),
    *("--width=16", "--depth=1", "--dropout=0.1", "--validations=8"),
)
_COMMANDS = {
    "a classifier": ("train", "--task=induction", "--steps=500"),
    "batch norm": ("train", "--task=induction", "--norm=batch", "--steps=500"),
    "a per-token run": ("train", "--task=parity", "--mixer=yb_selective", "--steps=500"),
    "a tuned sweep": ("bench", "--mixers=yb", "--tune", "--rates=0.003,0.03", "--steps=170"),
}


@dataclasses.dataclass
class Outcome:
    killed_at: list[int] = dataclasses.field(default_factory=list)  # Records in the log.
    during_a_save: int = 0
    differences: list[str] = dataclasses.field(default_factory=list)


def survive(arguments: Sequence[str], folder: Path, kills: int, seed: int = 0) -> Outcome:
    """Runs a command twice in `folder`, once with `kill -9`s. Every other kill aims at a save."""
    calm, rough = folder / "calm", folder / "rough"
    command = [sys.executable, "-m", "yb_jax", *arguments]
    subprocess.run([*command, f"--workdir={calm}"], check=True, stdout=subprocess.DEVNULL)
    command += [f"--workdir={rough}"]
    chance, outcome, total = random.Random(seed), Outcome(), _records(calm)
    for index in range(kills):
        # Frequent saves make the steps slow, so that the kills spread over the whole run.
        with subprocess.Popen(
            [*command, "--checkpoint_seconds=0.005"], stdout=subprocess.DEVNULL
        ) as process:
            try:
                if index % 5 == 4:
                    time.sleep(chance.uniform(0, 4))  # While it starts up and restores.
                else:
                    goal = max(
                        _records(rough) + 1, int(0.8 * total * (index + chance.random()) / kills)
                    )
                    _wait(process, lambda goal=goal: _records(rough) >= goal)  # type: ignore[misc]
                    if index % 2 == 0:
                        _wait(process, lambda: _is_saving(rough))
                    time.sleep(chance.uniform(0, 0.01 if index % 2 == 0 else 0.2))
                if process.poll() is not None:
                    raise RuntimeError(
                        f"The run ended, with status {process.returncode}, before kill {index + 1}."
                    )
            finally:
                process.kill()
        outcome.killed_at.append(_records(rough))
        outcome.during_a_save += _is_saving(rough)
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    expected, found = _contents(calm), _contents(rough)
    outcome.differences = [name for name in expected if expected[name] != found.get(name)]
    return outcome


def _wait(process: subprocess.Popen[bytes], condition: Callable[[], bool]) -> None:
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
    last = max((run / "checkpoints").iterdir(), key=lambda path: int(path.name))
    result = json.loads((run / "result.json").read_text())
    return {
        "parameters": parameters,
        "metrics": (run / "metrics.jsonl").read_bytes(),
        "last checkpoint's step": last.name,
        "scores": [
            result.get(name) for name in ("test_accuracy", "test_loss", "val_loss", "best_step")
        ],
    }


def main(_: Sequence[str]) -> int:
    failed = False
    for name, command in _COMMANDS.items():
        with tempfile.TemporaryDirectory() as folder:
            each = max(1, flags.FLAGS.kills // len(_COMMANDS))
            outcome = survive([*command, *_SMALL], Path(folder), each, flags.FLAGS.seed)
        verdict = f"these differ: {outcome.differences}" if outcome.differences else "bit-identical"
        print(
            f"{name}: {each} kills, {outcome.during_a_save} during a save; {verdict}.", flush=True
        )
        failed |= bool(outcome.differences)
    return int(failed)


if __name__ == "__main__":
    flags.DEFINE_integer("kills", 100, "How many kills in all.")
    flags.DEFINE_integer("seed", 0, "Seeds the moments.")
    app.run(main)
