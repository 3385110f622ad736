"""Tables and a plot from the speed benchmark's measurements."""

from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.speed import kernels, live, packing, steps, sweeps, trainer
from benchmarks.speed.cases import Case
from benchmarks.speed.workers import MODULES
from yb_jax.comparison.report.style import (
    add_legend,
    log_lengths,
    new_figure,
    save_figure,
    style_of,
)
from yb_jax.escaping import markdown_table


def report(found: dict[str, Any]) -> str:
    """The tables, under the machine that they come from."""
    machine = found["environment"]
    versions = ", ".join(
        f"{k} {v}" for k, v in machine["versions"].items() if k in ("jax", "flax", "torch")
    )
    text = f"{machine['count']} x {machine['kind']}, {machine['cores']} cores; {versions}."
    text += " Times are in milliseconds. A ratio above 1 means that yb-jax is faster."
    return f"{text}\n\n{tables(found)}"


def tables(found: dict[str, Any]) -> str:
    parts = []
    if "steps" in found:
        parts += ["### A training step on one core", steps.table(found["steps"])]
    if found["comparisons"]:
        parts += ["### One mixer, forward and backward", _comparison(found["comparisons"])]
    if gaps := [
        row["disagreement"] for row in found["comparisons"] if row["disagreement"] is not None
    ]:
        parts.append(
            f"The implementations' outputs and gradients differ by at most {max(gaps):.0e}."
        )
    if found["scaling"]:
        parts += [
            "### Against length",
            _scaling(found["scaling"]),
            "![Time and memory against length](speed.png)",
        ]
    if decoding := found.get("decoding"):
        header = ["mixer", *(f"after {int(n):,} tokens" for n in next(iter(decoding.values())))]
        rates = [[m, *(f"{rate:,.0f}" for rate in by.values())] for m, by in decoding.items()]
        parts += ["### Decoding, in tokens a second", markdown_table(header, rates)]
    if "paper_step_bytes" in found:
        rows = [
            [
                "Peak memory, a yb step of the paper preset",
                f"{found['paper_step_bytes'] / 1e9:.2f} GB",
            ],
            ["yb-jax bench, warm, to its first step", f"{found['seconds_to_first_step']:.1f} s"],
        ]
        parts += ["### Memory and start-up", markdown_table(["measure", "value"], rows)]
    others = {
        "sweep": sweeps.table,
        "kernel": kernels.tables,
        "packing": packing.table,
        "trainer": trainer.table,
        "live": live.table,
    }
    parts += [draw(found[name]) for name, draw in others.items() if name in found]
    return "\n\n".join(parts) + "\n"


def against_the_faster_form(found: dict[str, Any]) -> dict[str, Any]:
    """Where plain JAX has several forms of a case, only the row of the fastest."""
    forms: dict[Case, list[dict[str, Any]]] = {}
    for row in found["comparisons"]:
        forms.setdefault(Case(**row["case"])._replace(form=""), []).append(row)
    kept = [min(rows, key=lambda r: median(r["seconds"]["plain JAX"])) for rows in forms.values()]
    return found | {"comparisons": kept}


def plot(scaling: dict[str, Any], path: Path) -> None:
    figure, ((time, memory),) = new_figure(1, 2)
    for mixer, points in scaling.items():
        lengths, style = list(map(int, points)), style_of(mixer)
        time.semilogy(lengths, [1e3 * median(p["seconds"]) for p in points.values()], **style)
        memory.semilogy(lengths, [p["bytes"] / 1e6 for p in points.values()], **style)
    for panel, label in ((time, "milliseconds"), (memory, "peak megabytes")):
        panel.set(xlabel="length", ylabel=label, title="One mixer, forward and backward")
        log_lengths(panel, sorted({int(n) for points in scaling.values() for n in points}))
    add_legend(figure)
    save_figure(figure, path)


def _comparison(rows: list[dict[str, Any]]) -> str:
    lines = []
    for row in rows:
        case, seconds = Case(**row["case"]), row["seconds"]
        ours = median(seconds["yb-jax"])
        size = f"{case.batch} x {case.width}" + f" x {case.length:,}"
        compiling = (
            f"{max(0, row['first_call'][n] - median(seconds[n])):.1f}"
            for n in list(MODULES)[:2]
            if n in seconds
        )
        lines.append(
            [
                case.mixer + (f", causal, against {case.form}" if case.form else ""),
                size,
                *(_spread(seconds[name]) if name in seconds else "" for name in MODULES),
                *(
                    f"{median(seconds[name]) / ours:.2f}" if name in seconds else ""
                    for name in list(MODULES)[1:]
                ),
                " / ".join(compiling),
            ]
        )
    header = [
        "mixer",
        "batch x width x length",
        *MODULES,
        "ratio to plain",
        "ratio to PyTorch",
    ]
    return markdown_table([*header, "compile s, ours / plain"], lines)


def _spread(seconds: list[float]) -> str:
    low, middle, high = 1e3 * np.percentile(seconds, [25, 50, 75])
    digits = int(middle < 100)
    return f"{middle:,.{digits}f} ± {(high - low) / 2:,.{digits}f}"


def _scaling(scaling: dict[str, Any]) -> str:
    lengths = list(max(scaling.values(), key=len))
    lines = []
    for mixer, points in scaling.items():
        cells = {
            n: f"{1e3 * median(p['seconds']):,.1f} ms, {p['bytes'] / 1e6:,.0f} MB"
            for n, p in points.items()
        }
        growth = ""
        if "16384" in points:
            short, long = points["1024"], points["16384"]
            slower = median(long["seconds"]) / median(short["seconds"])
            growth = f"{slower:.1f}x, {long['bytes'] / short['bytes']:.1f}x"
        lines.append([mixer, *(cells.get(length, "") for length in lengths), growth])
    return markdown_table(["mixer", *(f"{int(n):,}" for n in lengths), "1,024 to 16,384"], lines)
