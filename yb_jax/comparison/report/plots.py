"""The plots of a report."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yb_jax.comparison.plan.tuning import RATE
from yb_jax.comparison.report.style import (
    NEVER,
    add_legend,
    is_drawable,
    literal,
    log_lengths,
    new_figure,
    new_panels,
    save_figure,
    style_of,
)
from yb_jax.comparison.report.tables import Row, Table

_MOST_LABELLED = 12


class LengthCurve(NamedTuple):
    """One run's metric by length. Curves with the same task and label are seeds of one line."""

    task: str
    metric: str
    label: str
    trained_at: int
    values: Mapping[int, float]


def length_curves(row: Row) -> list[LengthCurve]:
    """For each seed that was scored at other lengths."""
    task, length = row.settings["task"], row.runs[0]["data"]["length"]
    found = (run["test_lengths"] for run in row.runs if run.get("test_lengths"))
    curves = ({int(end): value for end, value in lengths.items()} for lengths in found)
    return [LengthCurve(task, "accuracy", row.mixer, length, curve) for curve in curves]


def plot_curves(tables: Sequence[Table], path: Path) -> None:
    """A row for each table: the training loss and the validation score, as means over seeds."""
    figure, axes = new_figure(len(tables), 2)
    for table, panels in zip(tables, axes, strict=True):
        curves = {"train_loss": {"marker": ""}, f"val_{table.objective.metric}": {}}
        for panel, (curve, changes) in zip(panels, curves.items(), strict=True):
            for row in (row for row in table.rows if row.finished):
                seeds = [{int(k): v for k, v in r["curves"][curve].items()} for r in row.finished]
                steps, values = _in_common(seeds)
                panel.plot(steps, values.mean(0), **style_of(table.label(row)) | changes)
            panel.set(title=literal(table.title), xlabel="step", ylabel=_axis_name(curve))
    add_legend(figure)
    save_figure(figure, path)


def plot_tuning(tables: Sequence[Table], path: Path) -> None:
    """Each mixer's best validation score at each rate, with a star on the choice."""
    figure, panels = new_panels(len(tables))
    for table, panel in zip(tables, panels, strict=True):
        for row in table.rows:
            if row.tuning is None or (chosen := row.tuning.chosen) is None:
                continue
            best = {trial.settings[RATE]: trial.score for trial in reversed(row.tuning.ranked())}
            style, rate = style_of(table.label(row)), chosen.settings[RATE]
            panel.plot(*zip(*sorted(best.items()), strict=True), **style)
            panel.plot(rate, best[rate], "*", color=style["color"], markersize=13)
        name = _axis_name(f"val_{table.rows[0].metric}")
        panel.set(title=literal(table.title), xlabel="learning rate", ylabel=name, xscale="log")
        tunings = [row.tuning for row in table.rows if row.tuning]
        tried = sorted(trial.settings[RATE] for tuning in tunings for trial in tuning.trials)
        middle = [tuning.middle_rate for tuning in tunings[:1]]
        rates = sorted({*tried[:1], *middle, *tried[-1:]})  # More labels would collide.
        panel.set_xticks(rates, [f"{rate:g}" for rate in rates])
        panel.minorticks_off()
    add_legend(figure)
    save_figure(figure, path)


def plot_lengths(curves: Sequence[LengthCurve], path: Path, learned: float = 0) -> None:
    """A panel for each task. Mixers that never reach `learned` share one grey line."""
    tasks = list(dict.fromkeys(curve.task for curve in curves))
    figure, panels = new_panels(len(tasks), 2 if len(tasks) == 4 else 3)
    for task, panel in zip(tasks, panels, strict=True):
        own = [curve for curve in curves if curve.task == task]
        learners = {c.label for c in own if not learned or max(c.values.values()) >= learned}
        lines: dict[str, list[Mapping[int, float]]] = {}
        for curve in own:
            label = curve.label if curve.label in learners else NEVER
            lines.setdefault(label, []).append(curve.values)
        if others := ", ".join(dict.fromkeys(c.label for c in own if c.label not in learners)):
            note = textwrap.fill(f"Never learn: {others}", 24)
            panel.text(0.98, 0.1, note, transform=panel.transAxes, ha="right", size=8, c="#666666")
        for label, seeds in lines.items():
            (lengths, values), style = _in_common(seeds), style_of(label)
            panel.plot(lengths, values.mean(0), **style)
            band = {"color": style["color"], "alpha": 0.12, "lw": 0}
            panel.fill_between(lengths, values.min(0), values.max(0), **band)
            for seed in (seed for seed in seeds if max(seed) > lengths[-1]):
                further = sorted(point for point in seed.items() if point[0] >= lengths[-1])
                panel.plot(*zip(*further, strict=True), color=style["color"], lw=0.8)
                panel.plot([], [], color="grey", lw=0.8, label="one seed, further")
        panel.fill_between([], [], color="grey", alpha=0.2, lw=0, label="worst to best seed")
        for length in {curve.trained_at for curve in own}:
            panel.axvline(length, color="#DDDDDD", lw=4, zorder=0, label="training length")
        panel.set(title=literal(task), xlabel="length", ylabel=_axis_name(own[0].metric))
        panel.set_ylim(0, 1.03 if own[0].metric == "accuracy" else None)
        ticks = sorted({length for curve in own for length in curve.values})
        log_lengths(panel, ticks[:: math.ceil(len(ticks) / 4)])
    add_legend(figure)
    save_figure(figure, path)


def plot_confusion(panels: Mapping[str, tuple[Sequence[str], np.ndarray]], path: Path) -> None:
    """Counts of guesses by true class, shaded by their share of that class."""
    figure, axes = new_panels(len(panels))
    for panel, (title, (names, counts)) in zip(axes, panels.items(), strict=True):
        shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
        panel.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        panel.set(title=literal(title), xlabel="predicted", ylabel="true")
        panel.grid(False)
        if len(names) <= _MOST_LABELLED:
            shown = [literal(name[:16]) for name in names]
            if not all(map(is_drawable, names)):
                shown = [f"class {number + 1}" for number in range(len(names))]
                panel.set_xlabel("predicted; classes count in the table's order")
            panel.set_xticks(range(len(names)), shown, rotation=45, ha="right")
            panel.set_yticks(range(len(names)), shown)
            for (row, column), count in np.ndenumerate(counts):
                colour = "white" if shares[row, column] > 0.5 else "black"
                panel.text(column, row, count, ha="center", va="center", color=colour, size=8)
    save_figure(figure, path)


def plot_predictions(panels: Mapping[str, tuple[Sequence[float], ...]], path: Path) -> None:
    """Predictions against the truth, with the line on which they would be right."""
    figure, axes = new_panels(len(panels))
    for panel, (title, (truth, predicted)) in zip(axes, panels.items(), strict=True):
        panel.axline((truth[0], truth[0]), slope=1, color="#AAAAAA", lw=1)
        panel.plot(truth, predicted, "o", markersize=3, color="#0072B2")
        panel.set(title=literal(title), xlabel="true", ylabel="predicted")
    save_figure(figure, path)


def _in_common(seeds: Sequence[Mapping[int, float]]) -> tuple[np.ndarray, np.ndarray]:
    """The points that all seeds have, and a row of values for each seed."""
    points = sorted(point for point in seeds[0] if all(point in seed for seed in seeds))
    return np.array(points), np.array([[seed[point] for point in points] for seed in seeds])


def _axis_name(curve: str) -> str:
    return curve.replace("train_", "training ").replace("val_", "validation ").replace("_", " ")
