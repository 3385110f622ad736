"""Finished runs side by side, at lengths that they were not trained on."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from yb_jax.comparison.report.plots import LengthCurve, plot_lengths
from yb_jax.console import say
from yb_jax.errors import require_positive
from yb_jax.files import require_folder_of, require_ours
from yb_jax.training.objectives.base import Score
from yb_jax.training.trained.evaluation import evaluate
from yb_jax.training.trained.loading import Run


def evaluate_lengths(
    runs: Mapping[str, Run], lengths: Sequence[int], plot: Path, **options: Any
) -> dict[str, dict[int, Score]]:
    """`evaluate` for each run at each length, with one plot: a panel a task, a line a mixer."""
    require_positive(length=min(lengths))
    require_folder_of(plot)
    is_beside_runs = any(r.folder and r.folder.is_relative_to(plot.parent) for r in runs.values())
    if not (plot.name == "lengths.png" and is_beside_runs):
        require_ours(plot, b"Software\0yb-jax", "Give --plot another path.")
    scores: dict[str, dict[int, Score]] = {}
    curves = []
    for name, run in runs.items():
        scores[name] = {length: evaluate(run, length=length, **options) for length in lengths}
        metric, config = run.objective.metric, run.config
        values = {n: run.objective.figures(score)[metric] for n, score in scores[name].items()}
        twins = [n for n, r in runs.items() if _but_seed(r) == _but_seed(run)]
        others = sum(
            (r.config.task, r.config.mixer) == (config.task, config.mixer) for r in runs.values()
        )
        label = config.spec.name + (f" ({twins[0]})" if others > len(twins) else "")
        curves.append(
            LengthCurve(config.task, metric, label, run.preprocessing.layout.length, values)
        )
    plot_lengths(curves, plot)
    say(f"The plot is in {plot}")
    return scores


def _but_seed(run: Run) -> dict[str, Any]:
    return run.config.identity() | {"seed": 0}
