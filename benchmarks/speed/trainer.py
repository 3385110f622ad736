"""The trainer's steps a second, against a bare compiled loop of its step."""

import json
import subprocess
import sys
import tempfile
import time
from statistics import median
from typing import Any

import jax
import numpy as np

from benchmarks.speed.sweeps import ROOT, cold_environment
from yb_jax.console import say
from yb_jax.data import load_dataset
from yb_jax.errors import RunError
from yb_jax.escaping import markdown_table
from yb_jax.training import Config
from yb_jax.training.engine import hosts
from yb_jax.training.engine.optimizer import Hyperparameters
from yb_jax.training.engine.scoring import shape_for
from yb_jax.training.engine.step import Batch, as_arrays, initial_state, make_train_loop
from yb_jax.training.objectives import objective_of
from yb_jax.training.settings.model import build_model, for_the_engine

# So small that the host is the limit, as it is for any `quick` model on a fast device.
_TINY = {"task": "parity", "mixer": "none", "width": 8, "depth": 1, "batch_size": 4}
_STEPS = 100_000
_MOST_BATCHES = 1024  # In one call.
_BARE = """
import json, sys
from benchmarks.speed import trainer
from yb_jax.training import make_config
print(json.dumps([trainer.bare_rate(make_config(**json.loads(sys.argv[1])))] * 2))
"""


def bare_rate(config: Config) -> float:
    """Steps a second of one compiled loop on one device, with no log, validation or checkpoint."""
    examples, mesh = load_dataset(config).train, hosts.make_mesh(jax.devices()[:1])
    layout, size = examples.preprocessing.layout, config.batch_size
    model = for_the_engine(build_model(config, layout), config)
    loop = make_train_loop(model, objective_of(layout), mesh, shape_for(config, layout, mesh).micro)
    batches = min(config.steps, _MOST_BATCHES)
    rows = np.arange(batches * size) % len(examples)
    batch = Batch(*examples.take(rows), np.ones(len(rows), np.float32), rows.astype(np.uint32))
    resident = jax.device_put(jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), batch))
    hyper = as_arrays(Hyperparameters.of(config, config.steps))

    whole = np.array([0, batches], np.int32)
    state = hosts.replicate(jax.jit(lambda: initial_state(model, layout, 0))(), mesh)
    state, _ = jax.block_until_ready(loop(state, resident, whole, hyper))
    calls, began = -(-config.steps // batches), time.perf_counter()
    for _ in range(calls):
        state, _ = loop(state, resident, whole, hyper)
    jax.block_until_ready(state)
    return calls * batches / (time.perf_counter() - began)


def measure(repeats: int) -> dict[str, list[float]]:
    """For each side, the median steps a second while it trains, and over a whole command."""
    sides = {"trainer": _plain_command, "bare": _bare_loop}
    rounds = [{name: side() for name, side in sides.items()} for _ in range(repeats)]
    return {name: [median(r[name][n] for r in rounds) for n in (0, 1)] for name in sides}


def table(found: dict[str, list[float]]) -> str:
    names = {"trainer": "yb-jax train", "bare": "a bare compiled loop"}
    rows = [
        [title, *(f"{rate:,.0f} ({rate / found['bare'][0]:.0%})" for rate in found[name])]
        for name, title in names.items()
    ]
    return markdown_table(["steps a second", "while training", "over the whole command"], rows)


def _plain_command() -> list[float]:
    say(f"{_STEPS:,} steps")
    with tempfile.TemporaryDirectory() as folder:
        settings = _TINY | {"steps": _STEPS, "workdir": folder}
        began = time.perf_counter()
        result = _run("-m", "yb_jax", "train", *(f"--{k}={v}" for k, v in settings.items()))
        whole = _STEPS / (time.perf_counter() - began)
    return [result["examples_per_second"] / _TINY["batch_size"], whole]


def _bare_loop() -> list[float]:
    return _run("-c", _BARE, json.dumps(_TINY | {"steps": _STEPS}))


def _run(*arguments: str) -> Any:
    command, environment = [sys.executable, *arguments], cold_environment(CUDA_VISIBLE_DEVICES="0")
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RunError(f"A timed run failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout)
