"""`make baselines`: our baselines beside figures that others have published for theirs."""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

from yb_jax import runtime
from yb_jax.comparison import sweep
from yb_jax.data import load_dataset
from yb_jax.errors import RunError, UsageError
from yb_jax.escaping import markdown_table
from yb_jax.training import Run, load_run

_PUBLISHED = {"identity": False, "value_scale": 1.0, "gated": True}
# Accuracies, as other papers' tables quote them from Grazzi et al. (2025) and Terzić et al. (2025).
_PARITY: list[tuple[str, str, dict[str, Any], float]] = [
    ("Transformer", "transformer", {}, 0.522),
    ("Mamba", "mamba2", {}, 0.545),
    ("Gated DeltaNet", "gated_deltanet", {"double_step": False, **_PUBLISHED}, 0.566),
    ("DeltaNet, eigenvalues from -1", "deltaproduct", {"steps": 1, **_PUBLISHED}, 0.972),
]
# By the share of ignores: a rotary transformer of one layer, as quoted from Yang et al. (2025).
_FLIP_FLOP = {0.8: 1 - 0.069, 0.98: 1 - 0.403, 0.1: 1 - 0.0001}
_TESTED, _EXAMPLES, _NEAR = 256, 256, 0.05
_CAUSES = {
    ("parity", False): "Ours is one seed of 3,000 steps at width 32.",
    ("parity", True): "We label every token, which teaches more of the rule than one label.",
    ("flip_flop", False): "Ours has trained for only 1,000 steps of 8.",
    ("flip_flop", True): "Ours is trained on the reads alone, and not as a language model.",
}


def table(workdir: Path, **sizes: Any) -> str:
    lines = []
    for title, mixer, options, published in _PARITY:
        how = {"length": 41, "options": options} | sizes
        ours = _accuracy(_trained(workdir, "parity", mixer, how), 41, length=_TESTED + 1)
        lines.append(
            _line("parity", "trained on 40 bits, tested on 41 to 256", title, ours, published)
        )
    how = {"length": 512, "width": 64, "depth": 1, "steps": 1000, "batch_size": 8}
    how |= {"train_size": 8000, "learning_rate": 3e-3, "options": {"num_heads": 2}}
    run = _trained(workdir, "flip_flop", "transformer", how | sizes)
    for share, published in _FLIP_FLOP.items():
        ours = _accuracy(run, 0, length=run.config.length, ignore_share=share)
        lines.append(
            _line("flip_flop", f"tested with {share:.0%} ignores", "Transformer", ours, published)
        )
    header = [
        "task",
        "set-up",
        "their model",
        "ours",
        "published",
        "if they differ, a likely cause",
    ]
    return markdown_table(header, lines)


def _trained(workdir: Path, task: str, mixer: str, settings: dict[str, Any]) -> Run:
    outcome = sweep([task], [mixer], workdir=workdir, workers=1, longest=0, **settings)
    for name, cause in outcome.failures.items():
        raise RunError(f"{name} failed. {cause}")
    return load_run(workdir / task / mixer / "seed0")


def _accuracy(run: Run, first: int, length: int, **changes: Any) -> float:
    """Over the tokens from `first` on, of new sequences."""
    run = run.at_length(length)
    sizes: dict[str, Any] = {"train_size": 1, "val_size": 1, "test_size": _EXAMPLES}
    test = load_dataset(dataclasses.replace(run.config, **sizes | changes)).test
    labels, guesses = test.labels[:, first:], run.outputs_of(test).argmax(-1)[:, first:]
    return float(np.mean((labels == guesses)[labels >= 0]))


def _line(task: str, set_up: str, model: str, ours: float, published: float) -> list[str]:
    cause = _CAUSES[task, ours > published] if abs(ours - published) > _NEAR else ""
    return [task, set_up, model, f"{ours:.3f}", f"{published:.3f}", cause]


def main(_: Sequence[str]) -> int:
    runtime.quiet_libraries()
    try:
        print(table(Path(flags.FLAGS.workdir).expanduser()))
    except (UsageError, RunError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    return 0


if __name__ == "__main__":
    flags.DEFINE_string("workdir", "runs/baselines", "Where the runs go.")
    app.run(main)
