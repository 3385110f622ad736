"""The look of every plot. None uses pyplot, so none needs a screen or changes global state."""

import functools
import math
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from yb_jax.console import printable
from yb_jax.files import atomic_write

# The colours are Okabe and Ito's and Paul Tol's, which people without colour vision can tell apart.
# There are more mixers than such colours, so each also has a marker and a kind of line.
_OURS = {
    "yb": ("#0072B2", "o"),
    "yb_tower": ("#EE3377", "P"),
    "yb_circuit": ("#D55E00", "D"),
    "yb_frame": ("#CC3311", "8"),
    "yb_selective": ("#E69F00", "s"),
    "yb_causal": ("#56B4E9", "^"),
    "yb_multiscale": ("#332288", "v"),
    "yb_directed": ("#117733", ">"),
    "yb_dense": ("#AA4499", "p"),
    "yb_local": ("#44AA99", "h"),
    "yb_brickwall": ("#882255", "<"),
}
_BASELINES = {
    "mamba2": ("#009E73", "P"),
    "gated_deltanet": ("#CC79A7", "X"),
    "deltaproduct": ("#AA4499", "s"),
    "mamba3": ("#0077BB", "^"),
    "kda": ("#EE7733", "o"),
    "transformer": ("#000000", "d"),
    "s4d_lin": ("#882255", "p"),
    "lru": ("#999933", "<"),
    "fnet": ("#44AA99", ">"),
    "s5": ("#332288", "h"),
    "rg_lru": ("#117733", "v"),
    "multires": ("#33BBEE", "D"),
}
_CONTROLS = {"gated_conv": ("#666666", "s"), "none": ("#AAAAAA", "o"), "linear": ("#888888", "x")}
NEVER = "never learn"  # The label of several mixers that are drawn as one.
_CONTROLS[NEVER] = ("#888888", "")
_PAGE_INCHES, _COLUMNS = 10.8, 3


def style_of(label: str) -> dict[str, Any]:
    """Matplotlib's keywords for a mixer: the same in every plot, whatever else is in it."""
    groups = {"-": _OURS, "--": _BASELINES, ":": _CONTROLS}
    line, group = next(((k, v) for k, v in groups.items() if label in v), ("-.", {}))
    spare, _ = list(_OURS.values())[zlib.crc32(label.encode(errors="replace")) % len(_OURS)]
    color, marker = group.get(label, (spare, "*"))
    shown = literal(f" {label}" if label.startswith("_") else label)  # Matplotlib would hide it.
    marks = {"marker": marker, "markersize": 5}
    return {"color": color, "linestyle": line, "label": shown, **marks}


def new_figure(rows: int, columns: int) -> tuple[Any, Any]:
    """A figure no wider than a page, and its 2-D array of axes."""
    from matplotlib.figure import Figure  # Slow to import, and only reports need it.

    size = min(5.4 * columns, _PAGE_INCHES), (3.5 if columns < _COLUMNS else 2.9) * rows
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def new_panels(count: int, columns: int = _COLUMNS) -> tuple[Any, list[Any]]:
    """A figure with so many axes, in rows."""
    columns = min(count, columns)
    figure, axes = new_figure(math.ceil(count / columns), columns)
    for panel in axes.flat[count:]:
        panel.remove()
    return figure, list(axes.flat[:count])


def add_legend(figure: Any) -> None:
    """One for all the panels, beneath them."""
    lines = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in figure.axes)
    handles = {label: handle for pairs in lines for handle, label in pairs}
    columns = int(figure.get_figwidth() / 1.7)
    figure.set_figheight(figure.get_figheight() + 0.25 * math.ceil(len(handles) / columns))
    figure.legend(
        handles.values(), handles, frameon=False, loc="outside lower center", ncols=columns
    )


def log_lengths(panel: Any, lengths: Sequence[int]) -> None:
    panel.set_xscale("log", base=2)
    panel.set_xticks(lengths, [f"{length:,}" for length in lengths])


def save_figure(figure: Any, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=100, metadata={"Software": "yb-jax"})


def literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula, and warns of what its font lacks."""
    return "".join(c if is_drawable(c) else "?" for c in printable(text)).replace("$", r"\$")


def is_drawable(text: str) -> bool:
    return all(c == "\n" or ord(c) in _characters() for c in printable(text))


@functools.cache
def _characters() -> frozenset[int]:
    from matplotlib import font_manager

    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return frozenset(font.get_charmap())
