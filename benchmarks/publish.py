"""`make docs`: redraws the manual's tables and plots from the record and `benchmarks/results`."""

import collections
import json
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from absl import app, flags

from benchmarks import context, pictures, recall, records, result_tables
from benchmarks.ablation import circuit, tower
from benchmarks.speed import page
from yb_jax.comparison.report.plots import length_curves, plot_lengths, plot_tuning
from yb_jax.errors import UsageError
from yb_jax.escaping import markdown_table
from yb_jax.files import write_text
from yb_jax.layers import MIXERS, Guarantee, checks
from yb_jax.runtime import quiet_libraries

ROOT = Path(__file__).parent.parent
PAGES = (
    *("README.md", "benchmarks/results/README.md", "benchmarks/results/speed/README.md"),
    *(f"docs/{name}.md" for name in ("results", "speed", "mixers", "theory")),
)
_BLOCK = re.compile(r"(<!-- make docs: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_BLOCKS: dict[str, Callable[[], str]] = {
    "headline": lambda: result_tables.headline(records.tuned_tables()),
    "glance": lambda: result_tables.at_a_glance(records.tuned_tables()),
    "quick": lambda: result_tables.in_full(records.tables("quick")),
    "state": lambda: result_tables.following(records.state_tables()),
    "standard": lambda: result_tables.single_runs(records.tables("standard")),
    "recall": lambda: recall.table(recall.read(records.RESULTS)),
    "ablation": lambda: circuit.table(json.loads(circuit.RECORD.read_text())),
    "tower": lambda: tower.table(json.loads(tower.RECORD.read_text())),
    "paper": result_tables.quoted,
    "guarantees": lambda: _guarantees(),
    "speed_mixers": lambda: page.tables(page.against_the_faster_form(_speed("mixers"))),
    "speed_steps": lambda: page.tables(_speed("steps")),
    "speed_trainer": lambda: page.tables(_speed("trainer")),
    "speed_live": lambda: page.tables(_speed("live")),
    "speed_sweep": lambda: page.tables(_speed("sweep")),
    "speed_kernel": lambda: page.tables(_speed("kernel")),
    "speed_packing": lambda: page.tables(_speed("packing")),
    "speed_lengths": lambda: page.tables(_speed("lengths")),
}


def redrawn(text: str) -> str:
    """`text` with each block between `<!-- make docs: NAME -->` and `<!-- end -->` made anew."""
    return _BLOCK.sub(lambda at: f"{at[1]}\n{_BLOCKS[at[2]]().rstrip()}\n\n{at[3]}", text)


def _speed(name: str) -> dict[str, Any]:
    return json.loads((records.RESULTS / "speed" / f"{name}.json").read_text())


def _guarantees() -> str:
    variants = dict(checks.variants())

    def cell(name: str, guarantee: Guarantee) -> str:
        word = str(guarantee.name).lower()
        if guarantee in variants[name].guarantees:
            return word
        causal = variants.get(f"{name}, causal")
        return f"({word})" if causal and guarantee in causal.guarantees else ""

    alike: dict[tuple[str, ...], list[str]] = collections.defaultdict(list)
    for name in MIXERS:
        alike[tuple(cell(name, guarantee) for guarantee in Guarantee)].append(name)
    lines = [[", ".join(names), ", ".join(filter(None, held))] for held, names in alike.items()]
    return markdown_table(["mixers", "guarantees"], lines)


def main(_: Sequence[str]) -> int:
    quiet_libraries()
    if flags.FLAGS.record:
        try:
            records.record(Path(flags.FLAGS.record).expanduser())
        except UsageError as error:
            print(error, file=sys.stderr)
            return 2
    for name in PAGES:
        write_text(ROOT / name, redrawn((ROOT / name).read_text()))
    tables, docs = records.tuned_tables(), ROOT / "docs"
    plot_tuning(tables, docs / "tuning.png")
    rows = [row for table in tables for row in table.rows]
    if curves := [curve for row in rows for curve in records.length_curves(row)]:
        plot_lengths(curves, docs / "lengths.png")
    far = [row for table in records.state_tables() for row in table.rows]
    if curves := [curve for row in far for curve in length_curves(row)]:
        plot_lengths(curves, docs / "state.png", learned=0.95)
    if positions := records.position_curves([*tables, *records.tables("standard")]):
        context.plot(positions, docs / "positions.png")
    recall.plot(recall.read(records.RESULTS), docs / "recall.png")
    titles = [result_tables.name_of(table) for table in tables]
    pictures.draw_scores(tables, titles, docs / "scores.png")
    pictures.draw_spreading(docs / "spreading.png")
    pictures.draw_circuit(docs / "circuit.png")
    page.plot(_speed("lengths")["scaling"], records.RESULTS / "speed" / "speed.png")
    return 0


if __name__ == "__main__":
    flags.DEFINE_string("record", "", "A sweep's folder, whose results replace the recorded ones.")
    app.run(main)
