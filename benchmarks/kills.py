"""`make kills`: a run killed at random moments must end exactly as an undisturbed one."""

import dataclasses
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
_RUN = (
    *("--task=induction", "--length=32", "--train_size=200", "--val_size=50", "--test_size=50"),
    *("--width=16", "--depth=1", "--dropout=0.1", "--steps=400", "--validations=8"),
)


@dataclasses.dataclass
class Outcome:
    killed_at: list[int] = dataclasses.field(default_factory=list)  # Records in the log.
    during_a_save: int = 0
    differences: list[str] = dataclasses.field(default_factory=list)


def survive(run_flags: Sequence[str], folder: Path, kills: int, seed: int = 0) -> Outcome:
    """Trains twice in `folder`, once with `kill -9`s. Every other kill aims at a save."""
    calm, rough = folder / "calm", folder / "rough"
    command = [sys.executable, "-m", "yb_jax", "train", *run_flags]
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
    outcome.differences = [name for name in expected if expected[name] != found[name]]
    return outcome


def _wait(process: subprocess.Popen[bytes], condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while process.poll() is None and not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("The run makes no progress.")
        time.sleep(0.004)


def _records(run: Path) -> int:
    log = run / "metrics.jsonl"
    return log.read_bytes().count(b"\n") if log.exists() else 0


def _is_saving(run: Path) -> bool:
    return any((run / "checkpoints").glob("*.orbax-checkpoint-tmp*"))


def _contents(run: Path) -> dict[str, object]:
    with np.load(run / "model.npz") as model:
        parameters = {name: array.tobytes() for name, array in model.items()}
    last = max((run / "checkpoints").iterdir(), key=lambda path: int(path.name))
    result = json.loads((run / "result.json").read_text())
    return {
        "parameters": parameters,
        "metrics": (run / "metrics.jsonl").read_bytes(),
        "last checkpoint's step": last.name,
        "scores": [
            result[name] for name in ("test_accuracy", "test_loss", "val_loss", "best_step")
        ],
    }


def main(_: Sequence[str]) -> int:
    with tempfile.TemporaryDirectory() as folder:
        outcome = survive(_RUN, Path(folder), flags.FLAGS.kills, flags.FLAGS.seed)
    print(
        f"{len(outcome.killed_at)} kills, {outcome.during_a_save} during a save,"
        f" at records {outcome.killed_at}."
    )
    print(
        f"These differ: {outcome.differences}."
        if outcome.differences
        else "Parameters, metrics and scores are bit-identical."
    )
    return int(bool(outcome.differences))


if __name__ == "__main__":
    flags.DEFINE_integer("kills", 20, "How many times to kill the run.")
    flags.DEFINE_integer("seed", 0, "Seeds the moments.")
    app.run(main)
