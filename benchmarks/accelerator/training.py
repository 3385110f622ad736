"""Whole runs: the trainer's pace against its bare step, and a kill with its resume."""

import dataclasses
import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accelerator.timing import ERROR, Row, attempted, is_toy
from benchmarks.speed.trainer import bare_rate
from yb_jax.errors import RunError
from yb_jax.training import make_config
from yb_jax.training.engine import hosts
from yb_jax.training.launch import train_at

_MIXERS = ("yb_tower", "yb", "s4d_lin", "lru", "transformer", "fnet")
_TOY = {"steps": 8, "width": 8, "depth": 1, "batch_size": 2, "length": 32, "val_size": 4}
_KILLED = (
    *("--task=parity", "--mixer=gated_conv", "--width=8", "--depth=1", "--batch_size=8"),
    *("--train_size=200", "--val_size=20", "--test_size=20", "--dropout=0.1", "--steps=10000"),
    *("--longest=0", "--deterministic", "--steps_per_call=4", "--checkpoint_seconds=0.2"),
)


def pace(names: list[str]) -> Iterator[Row]:
    """On `lra_image`, with random pixels: a step's time does not depend on them."""

    def timed(mixer: str, top: Path) -> Row:
        settings: dict[str, Any] = _TOY if is_toy() else {"steps": 1000}
        config = make_config("lra_image", mixer, data_dir=top, period=0, **settings)
        alone = hosts.Placement(hosts.make_mesh().devices[:1].tolist())
        train_at(alone, dataclasses.replace(config, steps=3), top / f"{mixer}-compiling")
        began = time.perf_counter()
        result = train_at(alone, config, top / mixer)
        whole, bare = config.steps / (time.perf_counter() - began), bare_rate(config)
        rates = {"training": result["examples_per_second"] / config.batch_size, "whole run": whole}
        shown = {name: f"{rate:,.1f} ({rate / bare:.0%})" for name, rate in rates.items()}
        return {"bare steps a second": f"{bare:,.1f}", **shown}

    with tempfile.TemporaryDirectory() as folder:
        _write_random_images(Path(folder), 20 if is_toy() else 10_000)
        for mixer in names or _MIXERS:
            yield attempted({"mixer": mixer}, functools.partial(timed, mixer, Path(folder)))


def loop(_: list[str]) -> Iterator[Row]:
    """With `WHILE` among a GPU's command buffers, the host does not drive each turn of the loop."""
    config = make_config("parity", "none", width=8, depth=1, batch_size=4, steps=2048)
    flag = os.environ["XLA_FLAGS"].split()[-1]
    yield {"flag": flag, "steps a second": f"{bare_rate(config):,.0f}"}


def kill(_: list[str]) -> Iterator[Row]:
    command = [sys.executable, "-m", "yb_jax", "train", *_KILLED, *["--steps=3000"] * _on_cpu()]
    with tempfile.TemporaryDirectory() as folder:
        calm, rough = Path(folder, "calm"), Path(folder, "rough")
        with subprocess.Popen([*command, f"--workdir={rough}"]) as process:
            while process.poll() is None and not (saved := _checkpoints(rough)):
                time.sleep(0.01)
            process.kill()
        if process.returncode >= 0:
            raise RunError(f"The run ended with status {process.returncode} before its kill.")
        for run in (rough, calm):
            subprocess.run([*command, f"--workdir={run}"], check=True, stdout=subprocess.DEVNULL)
        with np.load(calm / "model.npz") as a, np.load(rough / "model.npz") as b:
            gap = max(float(np.abs(a[name] - b[name]).max()) for name in a)
    row = {"killed after step": max(saved), "largest difference of a parameter": gap}
    yield row | ({ERROR: "With --deterministic, there should be none."} if gap else {})


def _on_cpu() -> bool:
    """Asked of another process, since this one would hold the device that its runs need."""
    program = "import jax, sys; sys.exit(jax.default_backend() != 'cpu')"
    return not subprocess.run([sys.executable, "-c", program]).returncode


def _checkpoints(run: Path) -> list[int]:
    return [int(path.name) for path in run.glob("checkpoints/*") if path.name.isdecimal()]


def _write_random_images(folder: Path, each: int) -> None:
    random = np.random.default_rng(0)
    (folder := folder / "cifar-10-batches-bin").mkdir()
    for name in (*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"):
        records = random.integers(256, size=(each, 3073), dtype=np.uint8)
        records[:, 0] %= 10
        records.tofile(folder / f"{name}.bin")
