"""Recall against memory: `mqar` with ever more pairs, for models with ever larger states."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from yb_jax.comparison.report.style import add_legend, new_panels, save_figure, style_of
from yb_jax.comparison.report.tables import collect_tables
from yb_jax.errors import RunError
from yb_jax.escaping import markdown_table
from yb_jax.training import sweep

MIXERS = ("yb_circuit", "mamba2", "gated_deltanet", "transformer")
PAIRS = (8, 16, 32, 64)
WIDTHS = (16, 32, 64)  # The width is the one setting that sizes every mixer's state.


class Point(NamedTuple):
    """One model on one task. `state` counts the numbers that it carries for a sequence."""

    pairs: int
    mixer: str
    width: int
    state: int
    accuracies: list[float]


def measure(
    workdir: Path,
    mixers: Sequence[str] = MIXERS,
    pairs: Sequence[int] = PAIRS,
    widths: Sequence[int] = WIDTHS,
    **settings: Any,
) -> list[Point]:
    """A sweep for each number of pairs and each width. `settings` go to `sweep`."""
    points = []
    for count, width in itertools.product(pairs, widths):
        size = max(64, 4 * count)  # The shortest sequence that holds the pairs and their queries.
        sizes: dict[str, Any] = {"num_items": count, "length": size, "num_symbols": size}
        folder = workdir / f"pairs{count}-width{width}"
        done = sweep(["mqar"], mixers, workdir=folder, width=width, **sizes | settings)
        if done.failures:
            raise RunError(f"Some runs failed, so nothing is drawn: {done.failures}")
        points += [
            Point(count, row.mixer, width, row.state_size or 0, list(row.scores.values))
            for found in collect_tables(folder)
            for row in found.rows
        ]
    return points


def table(points: Sequence[Point]) -> str:
    lines = [
        [str(p.pairs), p.mixer, str(p.width), f"{p.state:,}", f"{np.mean(p.accuracies):.3f}"]
        for p in points
    ]
    return markdown_table(["pairs", "mixer", "width", "state", "test accuracy"], lines)


def plot(points: Sequence[Point], path: Path) -> None:
    """A panel for each number of pairs. A line joins a mixer's widths, and a bar spans seeds."""
    counts = sorted({point.pairs for point in points})
    figure, panels = new_panels(len(counts), columns=2)
    for count, panel in zip(counts, panels, strict=True):
        for mixer in dict.fromkeys(point.mixer for point in points):
            own = [p for p in points if (p.pairs, p.mixer) == (count, mixer)]
            states, style = [p.state for p in own], style_of(mixer)
            low, mean, high = ([f(p.accuracies) for p in own] for f in (np.min, np.mean, np.max))
            panel.plot(states, mean, **style)
            panel.vlines(states, low, high, color=style["color"], lw=1)
        panel.set(title=f"{count} pairs", xscale="log", ylim=(0, 1.03))
        panel.set(xlabel="numbers in the state", ylabel="test accuracy")
    add_legend(figure)
    save_figure(figure, path)
