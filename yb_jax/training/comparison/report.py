"""Tables of results, as Markdown and CSV."""

import collections
import dataclasses
import json
import os
import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from yb_jax.errors import UsageError
from yb_jax.escaping import csv_text, markdown_table, markdown_text
from yb_jax.files import read_json, write_json, write_text
from yb_jax.layers import MIXERS
from yb_jax.training.comparison.plots import plot_curves
from yb_jax.training.mixers import short_name
from yb_jax.training.recipes import load_recipe, task_names
from yb_jax.training.results import Result, read_result
from yb_jax.training.workdir import RESULT

_SKIPS, _SKIPS_FORMAT = "skipped.json", 1
_PAPER_NOTE = (
    "The paper's column is quoted from Khilar (2026), not measured here: about 2.5M parameters,"
    " 50 epochs on a GPU, one seed, the best epoch on the test set, and a much shorter ListOps."
)


@dataclasses.dataclass
class Row:
    """Runs that differ in nothing but their seed."""

    runs: list[Result]

    def summary(self) -> dict[str, Any]:
        first, scores = self.runs[0], [run["test_accuracy"] for run in self.runs]
        config = first["config"]
        known = config["task"] in task_names() and config["source"] != "file"
        paper = load_recipe(config["task"]).paper_accuracy if known else {}
        return {
            "task": config["task"],
            "data": first["data"]["origin"],
            "preset": config["preset"],
            "mixer": short_name(config["mixer"]),
            "seeds": len(scores),
            "test_accuracy": statistics.fmean(scores),
            "test_accuracy_sd": statistics.stdev(scores) if len(scores) > 1 else None,
            "val_accuracy": statistics.fmean(run["val_accuracy"] for run in self.runs),
            "params": first["params"],
            "steps": first["steps"],
            "examples_per_second": statistics.median(r["examples_per_second"] for r in self.runs),
            "paper_accuracy": paper.get(config["mixer"]),
        }

    def heading(self) -> tuple[str, str]:
        """A title and a description, shared by the rows that can fairly be compared."""
        first = self.runs[0]
        config, data, devices = first["config"], first["data"], first["devices"]
        return config["task"], (
            f"Preset {config['preset']}: {first['steps']:,} steps of {config['batch_size']}, width"
            f" {config['width']}, depth {config['depth']}, on {devices['count']} x"
            f" {devices['kind']}. Data: {data['origin']} (fingerprint {data['fingerprint']}),"
            f" length {data['length']:,}, {data['test']:,} test examples,"
            f" {data['truncated']:,} sequences truncated."
        )


def write_report(workdir: str | os.PathLike[str], failures: Mapping[str, str] | None = None) -> str:
    """Writes `report.md`, `.csv` and `.png` for every result under `workdir`; returns the first."""
    folder = Path(workdir).expanduser()
    rows, skipped = collect_rows(folder), _read_skips(folder)
    if not rows and not skipped:
        raise UsageError(f"{folder} holds no {RESULT}. Run `yb-jax bench`, or check --workdir.")
    sections: dict[tuple[str, str], list[Row]] = collections.defaultdict(list)
    for row in rows:
        sections[row.heading()].append(row)

    parts = ["# Results"]
    for (title, description), members in sections.items():
        parts += [f"## {markdown_text(title)}", markdown_text(description), _table(members)]
    summaries = [row.summary() for row in rows]
    if any(summary["seeds"] > 1 for summary in summaries):
        parts.append("The spread is the sample standard deviation over seeds.")
    if any(summary["paper_accuracy"] is not None for summary in summaries):
        parts.append(_PAPER_NOTE)
    for title, causes in (("Skipped for lack of data", skipped), ("Failed", failures)):
        if causes:
            lines = (
                f"- {markdown_text(name)}: {markdown_text(why)}" for name, why in causes.items()
            )
            parts += [f"## {title}", "\n".join(lines)]
    text = "\n\n".join(parts) + "\n"
    write_text(folder / "report.md", text)
    if rows:
        write_text(
            folder / "report.csv",
            csv_text([list(summaries[0]), *(list(s.values()) for s in summaries)]),
        )
        panels = [
            (title, list(zip(_labels(members), (row.runs for row in members), strict=True)))
            for (title, _), members in sections.items()
        ]
        plot_curves(panels, folder / "report.png")
    return text


def collect_rows(folder: Path) -> list[Row]:
    groups: dict[str, Row] = {}
    for path in sorted(folder.rglob(RESULT)):
        result = read_result(path)
        key = json.dumps([{**result["config"], "seed": 0}, result["data"]], sort_keys=True)
        row = groups.setdefault(key, Row([]))
        if all(run["config"]["seed"] != result["config"]["seed"] for run in row.runs):
            row.runs.append(result)  # A copy of a run is not another seed.

    def order(row: Row) -> tuple[str, int]:
        config = row.runs[0]["config"]
        return config["task"], [*MIXERS, config["mixer"]].index(config["mixer"])

    return sorted(groups.values(), key=order)


def record_skips(folder: Path, tried: set[str], skipped: Mapping[str, str]) -> None:
    """Remembers skipped tasks, so that a later report still lists them."""
    tasks = {task: why for task, why in _read_skips(folder).items() if task not in tried} | dict(
        skipped
    )
    if tasks or (folder / _SKIPS).exists():
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / _SKIPS, {"format": _SKIPS_FORMAT, "tasks": tasks})


def _read_skips(folder: Path) -> dict[str, str]:
    return read_json(folder / _SKIPS, _SKIPS_FORMAT)["tasks"] if (folder / _SKIPS).exists() else {}


def _labels(rows: list[Row]) -> list[str]:
    """Each row's mixer, with the settings that tell it from another row of the same mixer."""
    configs, labels = [{**row.runs[0]["config"], "seed": 0} for row in rows], []
    for config in configs:
        twins = [other for other in configs if other["mixer"] == config["mixer"]]
        differing = [f"{k}={v}" for k, v in config.items() if any(t.get(k) != v for t in twins)]
        labels.append(" ".join([short_name(config["mixer"]), *differing]))
    return labels


def _table(rows: list[Row]) -> str:
    header = [
        "mixer",
        "test accuracy",
        "seeds",
        "validation",
        "parameters",
        "examples/s",
        "the paper's",
    ]
    lines = []
    for label, summary in zip(_labels(rows), (row.summary() for row in rows), strict=True):
        paper = summary["paper_accuracy"]
        lines.append(
            [
                label,
                accuracy_text(summary),
                summary["seeds"],
                f"{summary['val_accuracy']:.3f}",
                f"{summary['params']:,}",
                f"{summary['examples_per_second']:,.0f}",
                "" if paper is None else f"{paper:.3f}",
            ]
        )
    columns = len(header) - (not any(line[-1] for line in lines))
    return markdown_table(header[:columns], [line[:columns] for line in lines])


def accuracy_text(summary: dict[str, Any]) -> str:
    spread = summary["test_accuracy_sd"]
    return f"{summary['test_accuracy']:.3f}" + ("" if spread is None else f" ± {spread:.3f}")
