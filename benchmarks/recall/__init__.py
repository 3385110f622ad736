"""Recall against memory: `mqar` with ever more pairs, for models with ever larger states."""

import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from yb_jax.comparison import sweep
from yb_jax.comparison.report.style import add_legend, new_panels, save_figure, style_of
from yb_jax.comparison.report.tables import collect_tables
from yb_jax.errors import RunError
from yb_jax.escaping import markdown_table
from yb_jax.files import read_json, write_json, write_text
from yb_jax.training.settings.recipes import RECIPE_FORMAT, dotted, load_recipe

MIXERS = ("yb_circuit", "mamba2", "gated_deltanet", "transformer")
PAIRS = (8, 16, 32, 64)
WIDTHS = (16, 32, 64)  # The width is the one setting that sizes every mixer's state.
POINTS, _FORMAT = "recall.json", 1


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
    tune: bool = False,
    **settings: Any,
) -> list[Point]:
    """One sweep, with a task for each number of pairs and each width. `settings` go to `sweep`.

    Without `tune`, each mixer has the settings that tuning chose for it on `mqar`.
    """
    sizes = {f"pairs{n}-width{w}": (n, w) for n, w in itertools.product(pairs, widths)}
    recipes = [workdir / f"{name}.toml" for name in sizes]
    workdir.mkdir(parents=True, exist_ok=True)
    for path in recipes:
        write_text(path, recipe_for(*sizes[path.stem]))
    done = sweep([*map(str, recipes)], mixers, workdir=workdir, tune=tune, **settings)
    if done.failures:
        raise RunError(f"Some runs failed, so nothing is drawn: {done.failures}")
    rows = {
        (found.title, row.mixer): row for found in collect_tables(workdir) for row in found.rows
    }
    return [
        Point(count, mixer, width, row.state_size or 0, list(row.scores.values))
        for name, (count, width) in sizes.items()
        for mixer in mixers
        for row in [rows[name, mixer]]
    ]


def recipe_for(pairs: int, width: int) -> str:
    """`mqar`'s recipe in TOML, for these sizes. A step has as many tokens as it has there."""
    mqar = load_recipe("mqar")
    quick, shortest = mqar.presets["quick"], mqar.settings["length"]
    length = max(shortest, 4 * pairs)  # That holds the pairs and their queries.
    sizes = {"num_items": pairs, "length": length, "num_symbols": length, "width": width}
    sizes["batch_size"] = quick["batch_size"] * shortest // length
    recipe = {"format": RECIPE_FORMAT, "solved_at": mqar.solved_at, "settings": mqar.settings}
    recipe["presets"] = {"quick": quick | sizes}
    return "".join(f"{name} = {json.dumps(value)}\n" for name, value in dotted(recipe).items())


def write(points: Sequence[Point], folder: Path) -> None:
    write_json(folder / POINTS, {"format": _FORMAT, "points": [p._asdict() for p in points]})


def read(folder: Path) -> list[Point]:
    return [Point(**point) for point in read_json(folder / POINTS, _FORMAT)["points"]]


def table(points: Sequence[Point]) -> str:
    """A line for each model, with its mean test accuracy and its state for each number of pairs."""
    cells = {
        (p.mixer, p.width, p.pairs): f"{np.mean(p.accuracies):.3f} ({p.state:,})" for p in points
    }
    mixers, widths, counts = (list(dict.fromkeys(axis)) for axis in zip(*cells, strict=True))
    lines = [
        [mixer, str(width), *(cells[mixer, width, count] for count in counts)]
        for mixer, width in itertools.product(mixers, widths)
    ]
    return markdown_table(["mixer", "width", *(f"{n} pairs (state)" for n in counts)], lines)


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
