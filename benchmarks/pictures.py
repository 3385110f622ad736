"""The manual's own pictures."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.comparison.report.style import new_figure, new_panels, save_figure, style_of
from yb_jax.comparison.report.tables import Table
from yb_jax.layers import Mixer, make_mixer


def draw_scores(tables: Sequence[Table], titles: Sequence[str], path: Path) -> None:
    """A panel for each task: every row's mean and 95% interval, with the best on top."""
    figure, panels = new_panels(len(tables))
    for table, title, panel in zip(tables, titles, panels, strict=True):
        sign = table.objective.sign
        ranked = sorted(
            zip(table.rows, table.verdicts, strict=True),
            key=lambda pair: sign * pair[0].estimate.mean,
        )
        for place, (row, verdict) in enumerate(ranked):
            style = style_of(row.mixer) | {"markersize": 7}
            hollow = {"markerfacecolor": "white"} if verdict == "behind" else {}
            if row.interval:
                panel.hlines(place, *row.interval, color=style["color"])
            panel.plot(row.estimate.mean, place, **style | hollow)
        panel.set_yticks(
            range(len(ranked)), [row.mixer.replace("+", "\n+") for row, _ in ranked], size=9
        )
        panel.set(title=title, xlabel=f"test {table.objective.metric.replace('_', ' ')}")
        if sign < 0:
            panel.invert_xaxis()
    figure.suptitle(
        "Further right is better. A hollow mark is behind another row, and the controls are grey.",
        size=10,
    )
    save_figure(figure, path)


@jax.enable_x64(True)
def draw_spreading(path: Path) -> None:
    """Where three untrained flows take one token as the budget grows.

    Float64 and rounded parameters keep a processor's own rounding out of the pixels.
    """
    impulse, budgets = jnp.zeros((256, 8)).at[128].set(1.0), jnp.linspace(0, 1, 60)

    def energy(mixer: Mixer) -> jax.Array:
        variables = jax.tree.map(lambda p: p.round(3), mixer.init(jax.random.key(0), impulse))
        flowed: Any = jax.vmap(lambda s: mixer.apply(variables, impulse, s=s))(budgets)
        return jnp.square(flowed).mean(-1)

    figure, (panels,) = new_figure(1, 3)
    figure.set_size_inches(10, 2.6)
    for panel, name in zip(panels, ("yb", "yb_multiscale", "yb_directed"), strict=True):
        mixer = make_mixer(name, param_dtype=jnp.float64)
        shades = np.log10(jax.jit(energy, static_argnums=0)(mixer) + 1e-6)
        image = panel.imshow(
            shades, origin="lower", aspect="auto", extent=(0, 256, 0, 1), vmin=-6, vmax=0
        )
        panel.set(title=name, xlabel="position")
        panel.grid(visible=False)
    panels[0].set_ylabel("budget")
    figure.colorbar(image, label="log10 of the energy")
    save_figure(figure, path)


def draw_circuit(path: Path) -> None:
    """The stages of `yb_circuit`. Thick arrows carry energy, and thin ones set angles."""
    figure, ((panel,),) = new_figure(1, 1)
    figure.set_size_inches(10, 2.9)
    panel.set(xlim=(-0.9, 4.9), ylim=(-1.25, 1.25))
    panel.set_axis_off()
    carried, steering = style_of("yb_circuit")["color"], style_of("yb")["color"]

    def box(x: float, y: float, text: str, color: str) -> Any:
        frame = {"boxstyle": "round,pad=0.45", "fc": "white", "ec": color}
        return panel.text(x, y, text, ha="center", va="center", bbox=frame)

    def arrow(first: Any, second: Any, color: str, route: str = "arc3") -> None:
        ends = {"patchA": first.get_bbox_patch(), "patchB": second.get_bbox_patch()}
        line = {"arrowstyle": "-|>", "color": color, "lw": 2.5 if color == carried else 1}
        shape = line | ends | {"connectionstyle": route}
        panel.annotate("", second.get_position(), first.get_position(), arrowprops=shape)

    texts = (
        "enter\n$h = Qx$",
        "delay\n0 to 3 tokens",
        "turn\npairs of channels",
        "sweep\nhalf the channels",
        "leave\n$y = P^T h$",
    )
    stages = [box(place, 0, text, carried) for place, text in enumerate(texts)]
    line = [box(-0.75, 0, "$x$", "white"), *stages, box(4.75, 0, "$y$", "white")]
    for first, second in itertools.pairwise(line):
        arrow(first, second, carried)
    for place, text in {1: "still waiting", 3: "stored", 4: "discarded"}.items():
        arrow(stages[place], box(place, -1, text, "white"), carried)
    panel.text(0, -1, "the remainder:", ha="center", va="center", style="italic")
    angles, keys = box(2, 0.72, "angles", steering), box(3, 1.1, "keys", steering)
    for source, stage in ((angles, stages[2]), (keys, stages[3])):
        arrow(line[0], source, steering, "angle,angleA=90,angleB=0")
        arrow(source, stage, steering)
    save_figure(figure, path)
