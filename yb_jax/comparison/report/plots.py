"""Figures. They are drawn without pyplot, so they need no screen and change no global state."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from yb_jax.comparison.report.tables import Table
from yb_jax.comparison.tuning import RATE
from yb_jax.console import printable
from yb_jax.files import atomic_write

_MOST_LABELLED = 12


class LengthCurve(NamedTuple):
    """One run's metric by length. Curves with the same task and label are seeds of one line."""

    task: str
    metric: str
    label: str
    trained_at: int
    values: Mapping[int, float]


def new_figure(rows: int, columns: int) -> tuple[Any, Any]:
    """A figure and its 2-D array of axes."""
    from matplotlib.figure import Figure  # Slow to import, and only reports need it.

    figure = Figure(figsize=(5.4 * columns, 3.5 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(figure: Any, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=100)


def plot_curves(tables: Sequence[Table], path: Path) -> None:
    """A row for each table: the training loss and the validation score, step by step."""
    figure, axes = new_figure(len(tables), 2)
    labels = [table.label(row) for table in tables for row in table.rows]
    for table, panels in zip(tables, axes, strict=True):
        curves = {"train_loss": "", f"val_{table.objective.metric}": "o"}
        for panel, (curve, marker) in zip(panels, curves.items(), strict=True):
            for row in (row for row in table.rows if row.finished):
                seeds = [{int(k): v for k, v in r["curves"][curve].items()} for r in row.finished]
                _draw_seeds(panel, seeds, marker=marker, **_style(table.label(row), labels))
            panel.set(title=_literal(table.title), xlabel="step", ylabel=_axis_name(curve))
        _legend(panels[1])
    save_figure(figure, path)


def plot_tuning(tables: Sequence[Table], path: Path) -> None:
    """Each mixer's best validation score at each rate, with a star on the choice."""
    figure, axes = new_figure(len(tables), 1)
    figure.set_figwidth(7.5)
    labels = [table.label(row) for table in tables for row in table.rows]
    for table, (panel,) in zip(tables, axes, strict=True):
        for row in table.rows:
            if row.tuning is None or (chosen := row.tuning.chosen) is None:
                continue
            scored = [(t.settings[RATE], t.score) for t in row.tuning.ranked()]
            best: dict[Any, Any] = dict(reversed(scored))
            style = _style(table.label(row), labels)
            _draw_seeds(panel, [best], marker=".", **style)
            rate = chosen.settings[RATE]
            panel.plot(rate, best[rate], "*", color=style["color"], markersize=13)
        name = _axis_name(f"val_{table.objective.metric}")
        panel.set(title=_literal(table.title), xlabel="learning rate", ylabel=name, xscale="log")
        rates = sorted({rate for row in table.rows if row.tuning for rate in row.tuning.rates})
        panel.set_xticks(rates, [f"{rate:g}" for rate in rates])
        panel.minorticks_off()
        _legend(panel)
    save_figure(figure, path)


def plot_lengths(curves: Sequence[LengthCurve], path: Path) -> None:
    """A panel for each task, with a dotted line at the training length."""
    tasks, labels = list(dict.fromkeys(c.task for c in curves)), [c.label for c in curves]
    figure, axes = new_figure(len(tasks), 1)
    figure.set_figwidth(7.5)
    for task, (panel,) in zip(tasks, axes, strict=True):
        own = [curve for curve in curves if curve.task == task]
        for label in dict.fromkeys(curve.label for curve in own):
            seeds = [curve.values for curve in own if curve.label == label]
            _draw_seeds(panel, seeds, marker="o", **_style(label, labels))
        for index, length in enumerate({curve.trained_at for curve in own}):
            panel.axvline(length, color="grey", linestyle=":", label=None if index else "trained")
        panel.set(title=_literal(task), xlabel="length", ylabel=_axis_name(own[0].metric))
        panel.set_ylim(0, 1.03 if own[0].metric == "accuracy" else None)
        log_lengths(panel, sorted(own[0].values))
        _legend(panel)
    save_figure(figure, path)


def plot_confusion(panels: Mapping[str, tuple[Sequence[str], np.ndarray]], path: Path) -> None:
    """Counts of guesses by true class, shaded by their share of that class."""
    columns = min(len(panels), 3)
    figure, axes = new_figure(-(-len(panels) // columns), columns)
    for panel in axes.flat[len(panels) :]:
        panel.remove()
    for panel, (title, (names, counts)) in zip(axes.flat, panels.items(), strict=False):
        shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
        panel.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        panel.set(title=_literal(title), xlabel="predicted", ylabel="true")
        panel.grid(False)
        if len(names) <= _MOST_LABELLED:
            shown = [_literal(name[:16]) for name in names]
            panel.set_xticks(range(len(names)), shown, rotation=45, ha="right")
            panel.set_yticks(range(len(names)), shown)
            for (row, column), count in np.ndenumerate(counts):
                colour = "white" if shares[row, column] > 0.5 else "black"
                panel.text(column, row, count, ha="center", va="center", color=colour, size=8)
    save_figure(figure, path)


def log_lengths(panel: Any, lengths: Sequence[int]) -> None:
    panel.set_xscale("log", base=2)
    panel.set_xticks(lengths, [f"{length:,}" for length in lengths])


def _draw_seeds(panel: Any, seeds: Sequence[Mapping[Any, float]], **style: Any) -> None:
    """The mean over seeds, in a band from the lowest to the highest."""
    x = sorted(point for point in seeds[0] if all(point in seed for seed in seeds))
    values = np.array([[seed[point] for point in x] for seed in seeds])
    panel.plot(x, values.mean(0), **style)
    panel.fill_between(x, values.min(0), values.max(0), color=style["color"], alpha=0.2, lw=0)


def _style(label: str, labels: Sequence[str]) -> dict[str, Any]:
    index = list(dict.fromkeys(labels)).index(label)
    line = "-" if index < 10 else "--"
    return {"color": f"C{index % 10}", "linestyle": line, "label": _literal(label)}


def _legend(panel: Any) -> None:
    panel.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))


def _axis_name(curve: str) -> str:
    return curve.replace("train_", "training ").replace("val_", "validation ").replace("_", " ")


def _literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula."""
    return printable(text).replace("$", r"\$")
