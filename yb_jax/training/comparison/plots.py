"""Figures. They are drawn without pyplot, so they need no screen and change no global state."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from yb_jax.console import printable
from yb_jax.files import atomic_write

Runs = Sequence[Mapping[str, Any]]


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


def plot_curves(panels: Sequence[tuple[str, Sequence[tuple[str, Runs]]]], path: Path) -> None:
    """A row for each task: the mean over seeds, in a band from the lowest to the highest."""
    figure, axes = new_figure(len(panels), 2)
    labels = list(dict.fromkeys(label for _, lines in panels for label, _ in lines))
    for (title, lines), row in zip(panels, axes, strict=True):
        for panel, curve, name, marker in zip(
            row,
            ("train_loss", "val_accuracy"),
            ("training loss", "validation accuracy"),
            ("", "o"),
            strict=True,
        ):
            for label, runs in lines:
                steps = [
                    s
                    for s in runs[0]["curves"][curve]
                    if all(s in r["curves"][curve] for r in runs)
                ]
                values = np.array([[run["curves"][curve][s] for s in steps] for run in runs])
                x, index = list(map(int, steps)), labels.index(label)
                style = {"color": f"C{index % 10}", "linestyle": "-" if index < 10 else "--"}
                panel.plot(x, values.mean(0), marker=marker, label=_literal(label), **style)
                panel.fill_between(
                    x, values.min(0), values.max(0), color=style["color"], alpha=0.2, linewidth=0
                )
            panel.set(title=_literal(title), xlabel="step", ylabel=name)
        row[1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    save_figure(figure, path)


def plot_lengths(accuracy: Mapping[int, float], trained_at: int, title: str, path: Path) -> None:
    figure, ((panel,),) = new_figure(1, 1)
    lengths = sorted(accuracy)
    panel.plot(lengths, [accuracy[length] for length in lengths], marker="o")
    panel.axvline(trained_at, color="grey", linestyle=":", label="training length")
    panel.set(title=_literal(title), xlabel="length", ylabel="accuracy", ylim=(0, 1.03))
    log_lengths(panel, lengths)
    panel.legend(frameon=False)
    save_figure(figure, path)


def log_lengths(panel: Any, lengths: Sequence[int]) -> None:
    panel.set_xscale("log", base=2)
    panel.set_xticks(lengths, [f"{length:,}" for length in lengths])


def _literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula."""
    return printable(text).replace("$", r"\$")
