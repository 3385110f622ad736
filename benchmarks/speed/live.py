"""`Run.stream` on one sample, beside the model's bare compiled step."""

import functools
import tempfile
import timeit
from pathlib import Path
from statistics import median
from typing import Any

import jax
import numpy as np

from yb_jax.escaping import markdown_table
from yb_jax.training import Run, load_run, make_config, train

_MIXERS = ("yb_causal", "yb_circuit", "s4d_lin", "mamba2")
_CHANNELS, _WINDOW, _CALLS = 5, 64, 500


def measure(repeats: int) -> dict[str, list[float]]:
    """Seconds a sample at the preset `quick`: the bare step's, and the stream's."""
    x = np.random.default_rng(0).normal(size=(40, _WINDOW, _CHANNELS))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(data := Path(folder, "steps.npz"), x=x, y=(x[..., 0] > 0).astype(int))
        for mixer in _MIXERS:
            train(make_config(data=data, mixer=mixer, steps=1), Path(folder, mixer))
        return {mixer: _timed(load_run(Path(folder, mixer)), repeats) for mixer in _MIXERS}


def table(found: dict[str, list[float]]) -> str:
    lines = [[m, f"{1e6 * a:.0f}", f"{1e6 * b:.0f}", f"{b / a:.2f}"] for m, (a, b) in found.items()]
    return markdown_table(
        ["one sample, in microseconds", "bare step", "Run.stream", "ratio"], lines
    )


def _timed(run: Run, repeats: int) -> list[float]:
    """Each side takes its sample from the host, and gives its answer back to it."""
    step = jax.jit(functools.partial(run.model.apply, run.variables, method="step"))
    sample, model = np.ones((1, 1, _CHANNELS), np.float32), run.model
    states: list[Any] = [model.init_state((1,)), run.init_state(1)]

    def bare() -> None:
        logits, states[0] = step(sample[:, 0], states[0])
        np.asarray(logits)

    def live() -> None:
        _, states[1] = run.stream(sample, states[1])

    rounds = [[timeit.timeit(f, number=_CALLS) for f in (bare, live)] for _ in range(1 + repeats)]
    return [median(side) / _CALLS for side in zip(*rounds[1:], strict=True)]
