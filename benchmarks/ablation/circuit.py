"""`yb_circuit` with each stage left out in turn, and the table of what each stage earns."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import jax

from yb_jax.comparison import sweep
from yb_jax.errors import RunError
from yb_jax.escaping import markdown_table
from yb_jax.layers import YBCircuitMixer
from yb_jax.ops.arrays import Tokens

RECORD = Path(__file__).parents[1] / "results" / "ablation.json"


class Whole(YBCircuitMixer):
    """Under another name, so that it gets no recorded choice that the others lack."""

    backend: str = "native"


class NoExpansion(Whole):
    expand: int = 1


class NoDelay(Whole):
    def _delay(self, h: Tokens, *_: Any) -> Tokens:
        return h


class NoTurn(Whole):
    def _turn(self, h: Tokens, *_: Any) -> Tokens:
        return h


class NoSweep(Whole):
    def _sweep(self, h: Tokens, key: Any, memory: jax.Array, *_: Any) -> tuple[Tokens, jax.Array]:
        return h, memory


LEFT_OUT = {
    "nothing": Whole,
    "the expansion": NoExpansion,
    "the delay": NoDelay,
    "the turn": NoTurn,
    "the sweep": NoSweep,
}
TASKS = {"text_lm": "bits_per_byte", "mqar": "accuracy", "parity": "accuracy"}


def measure(seeds: Sequence[int], workdir: Path, data_dir: str) -> dict[str, Any]:
    stages = {f"{mixer.__module__}:{mixer.__name__}": stage for stage, mixer in LEFT_OUT.items()}
    done = sweep(list(TASKS), list(stages), seeds, workdir=workdir, data_dir=data_dir)
    if done.failures:
        raise RunError(f"Some runs failed, so nothing is recorded: {done.failures}")
    scores: dict[str, dict[str, list[float]]] = {stage: {} for stage in stages.values()}
    for result in done.results:
        task, stage = result["config"]["task"], stages[result["config"]["mixer"]]
        scores[stage].setdefault(task, []).append(result[f"val_{TASKS[task]}"])
    return {"format": 1, "seeds": list(seeds), "scores": scores}


def table(found: dict[str, Any]) -> str:
    """`found["scores"][stage][task]` has each seed's validation score, since it guides design."""
    lines = [
        [stage, *(f"{fmean(by[task]):.3f}" for task in TASKS)]
        for stage, by in found["scores"].items()
    ]
    header = [f"{task}, {metric.replace('_', ' ')}" for task, metric in TASKS.items()]
    return markdown_table(["left out", *header], lines)
