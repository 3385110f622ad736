"""`make docs`: redraws the manual's tables and plots from the files in `benchmarks/results`."""

import json
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import app, flags

from benchmarks.speed import page
from yb_jax.escaping import markdown_table
from yb_jax.files import write_text
from yb_jax.layers import MIXERS, Guarantee, Mixer, checks, make_mixer
from yb_jax.training.comparison.plots import new_figure, save_figure
from yb_jax.training.comparison.tables import collect_tables

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "benchmarks" / "results"
PAGES = ("README.md", "docs/results.md", "docs/speed.md", "docs/mixers.md")
_TASKS = ("induction", "pmnist", "lra_image", "lra_text", "lra_listops")
_MIXERS = ("yb", "yb_multiscale", "s4d_lin", "lru", "transformer", "fnet")
_BLOCK = re.compile(r"(<!-- make docs: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)

Summaries = dict[tuple[str, str], dict[str, Any]]


def redrawn(text: str) -> str:
    """`text` with each block between `<!-- make docs: NAME -->` and `<!-- end -->` made anew."""
    runs = _summaries()
    blocks = {
        "accuracy": _grid(runs, lambda run: run["text"]),
        "parameters": _grid(runs, lambda run: f"{run['params']:,}"),
        "paper": _grid(runs, lambda run: f"{run['paper_accuracy']:.3f}", "yb_multiscale"),
        "variants": _variants(),
        "selective": _selective(),
        "guarantees": _guarantees(),
        "speed": page.tables(_speed()).rstrip(),
        "imported": page.tables(_speed("speed_imported")).rstrip(),
    }
    return _BLOCK.sub(lambda found: f"{found[1]}\n{blocks[found[2]]}\n\n{found[3]}", text)


def _summaries(folder: str = "quick") -> Summaries:
    rows = (row for table in collect_tables(RESULTS / folder) for row in table.rows)
    summaries = (row.summary() | {"text": row.score_text()} for row in rows)
    return {(summary["task"], summary["mixer"]): summary for summary in summaries}


def _speed(name: str = "speed") -> dict[str, Any]:
    return json.loads((RESULTS / f"{name}.json").read_text())


def _grid(runs: Summaries, cell: Any, without: str = "") -> str:
    rows = [[m, *(cell(runs[task, m]) for task in _TASKS)] for m in _MIXERS if m != without]
    return markdown_table(["mixer", *_TASKS], rows)


def _variants() -> str:
    rows = [
        [folder.replace("_", " "), mixer, run["text"]]
        for folder in ("mean_pooling", "learn_magnitude")
        for (_, mixer), run in _summaries(folder).items()
    ]
    return markdown_table(["change", "mixer", "lra_image, JPEG copy"], rows)


def _selective() -> str:
    runs = _summaries("selective").items()
    rows = [[task, run["text"], f"{run['params']:,}"] for (task, _), run in runs]
    return markdown_table(["task", "test accuracy", "parameters"], rows)


def _guarantees() -> str:
    variants = dict(checks.variants())

    def cell(name: str, guarantee: Guarantee) -> str:
        if guarantee in variants[name].guarantees:
            return "yes"
        causal = variants.get(f"{name}, causal")
        return "if causal" if causal and guarantee in causal.guarantees else ""

    header = ["mixer", *(str(guarantee.name).lower() for guarantee in Guarantee)]
    return markdown_table(header, [[name, *(cell(name, g) for g in Guarantee)] for name in MIXERS])


def _plot(runs: Summaries, path: Path) -> None:
    figure, ((panel,),) = new_figure(1, 1)
    figure.set_figwidth(10)
    for index, mixer in enumerate(_MIXERS):
        panel.bar(
            np.arange(len(_TASKS)) + 0.14 * (index - 2.5),
            [runs[task, mixer]["test_accuracy"] for task in _TASKS],
            0.13,
            yerr=[runs[task, mixer]["test_accuracy_sd"] or np.nan for task in _TASKS],
            label=mixer,
        )
    panel.set_xticks(range(len(_TASKS)), _TASKS)
    panel.set(ylabel="test accuracy", title="The quick preset: a small CPU budget", axisbelow=True)
    panel.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    save_figure(figure, path)


def _draw_spreading(path: Path) -> None:
    """The README's picture: where three untrained flows take one token as the budget grows."""
    impulse, budgets = jnp.zeros((256, 8)).at[128].set(1.0), jnp.linspace(0, 1, 60)

    def energy(mixer: Mixer) -> jax.Array:
        variables = mixer.init(jax.random.key(0), impulse)
        flowed: Any = jax.vmap(lambda s: mixer.apply(variables, impulse, s=s))(budgets)
        return jnp.square(flowed).mean(-1)

    figure, (panels,) = new_figure(1, 3)
    figure.set_size_inches(10, 2.6)
    for panel, name in zip(panels, ("yb", "yb_multiscale", "yb_directed"), strict=True):
        shades = np.log10(jax.jit(energy, static_argnums=0)(make_mixer(name)) + 1e-6)
        image = panel.imshow(
            shades, origin="lower", aspect="auto", extent=(0, 256, 0, 1), vmin=-6, vmax=0
        )
        panel.set(title=name, xlabel="position")
        panel.grid(visible=False)
    panels[0].set_ylabel("budget")
    figure.colorbar(image, label="log10 of the energy")
    save_figure(figure, path)


def main(_: Sequence[str]) -> None:
    if flags.FLAGS.record:
        for result in Path(flags.FLAGS.record).glob("*/*/*/result.json"):
            target = RESULTS / "quick" / result.relative_to(flags.FLAGS.record)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(result, target)
    for name in PAGES:
        write_text(ROOT / name, redrawn((ROOT / name).read_text()))
    _plot(_summaries(), ROOT / "docs" / "results.png")
    _draw_spreading(ROOT / "docs" / "spreading.png")
    page.plot(_speed()["scaling"], ROOT / "docs" / "speed.png")


if __name__ == "__main__":
    flags.DEFINE_string("record", "", "A sweep's folder, whose results replace the recorded ones.")
    app.run(main)
