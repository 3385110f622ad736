"""A folder's results as Markdown, LaTeX, CSV and plots."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean

from yb_jax.comparison.report import classes, plots
from yb_jax.comparison.report.statistics import METHOD
from yb_jax.comparison.report.tables import CONTROL, Row, Table, collect_tables, spelled
from yb_jax.errors import UsageError
from yb_jax.escaping import csv_text, latex_table, markdown_table, markdown_text
from yb_jax.files import read_json, write_json, write_text
from yb_jax.training.store.results import Result
from yb_jax.training.store.workdir import RESULT

_SKIPS, _SKIPS_FORMAT = "skipped.json", 1
_PAPER_NOTE = (
    "The paper's column is quoted from Khilar (2026), not measured here: about 2.5M parameters,"
    " 50 epochs on a GPU, one seed, the best epoch on the test set, and a much shorter ListOps."
)
_SPREAD_NOTE = "After ± stands the sample standard deviation over seeds."
_VERDICTS = {"best": "best", "tied": "cannot be told from the best", "behind": "behind the best"}


def write_report(workdir: str | os.PathLike[str], failures: Mapping[str, str] | None = None) -> str:
    """Writes `report.md`, `.tex`, `.csv` and `.png` for the results under `workdir`.

    After tuning it also draws `tuning.png`, and on the user's own data `confusion.png`.
    Returns the Markdown.
    """
    folder = Path(workdir).expanduser()
    tables, skipped = collect_tables(folder), _read_skips(folder)
    if not tables and not skipped:
        raise UsageError(
            f"{folder} holds no {RESULT} with a test score. Run `yb-jax bench`, or check --workdir."
        )
    parts = ["# Results"]
    for table in tables:
        parts += [f"## {markdown_text(table.title)}", markdown_text(table.description)]
        parts += [markdown_table(*cells(table)), *map(markdown_text, _notes(table))]
        parts += [classes.recall_table(own)] if (own := _own_classes(table)) else []
    rows = [row for table in tables for row in table.rows]
    if any(len(row.runs) > 1 for row in rows):
        parts.append(f"{_SPREAD_NOTE} {METHOD}")
    if any(row.summary()["paper_accuracy"] is not None for row in rows):
        parts.append(_PAPER_NOTE)
    for title, causes in (("Skipped for lack of data", skipped), ("Failed", failures)):
        if causes:
            lines = (f"- {markdown_text(k)}: {markdown_text(why)}" for k, why in causes.items())
            parts += [f"## {title}", "\n".join(lines)]
    text = "\n\n".join(parts) + "\n"
    write_text(folder / "report.md", text)
    if tables:
        write_text(folder / "report.tex", "\n".join(map(_latex, tables)))
        write_text(folder / "report.csv", _csv(tables))
        plots.plot_curves(tables, folder / "report.png")
    by_class = {f"{t.title}: {k}": runs for t in tables for k, runs in _own_classes(t).items()}
    classes.draw(by_class, folder / classes.PLOT)
    if tuned := [table for table in tables if any(row.tuning for row in table.rows)]:
        plots.plot_tuning(tuned, folder / "tuning.png")
    return text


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


def cells(table: Table) -> tuple[list[str], list[list[str]]]:
    """The header and the lines, the constant guess last. A column with nothing in it is dropped."""
    score = f"test {table.objective.metric.replace('_', ' ')}"
    lines = []
    for row, verdict in zip(table.rows, table.verdicts, strict=True):
        summary, unranked = (
            row.summary(),
            "one seed: not ranked" if len(row.runs) == 1 else "no rival",
        )
        lines.append(
            {
                "mixer": table.label(row),
                score: row.score_text(),
                "95% interval": "{:.3f} to {:.3f}".format(*row.interval) if row.interval else "",
                "verdict": _VERDICTS.get(verdict, unranked),
                "seeds": str(len(row.runs)),
                "parameters": f"{summary['params']:,}",
                "validation": f"{fmean(row.values('val')):.3f}",
                "examples/s": f"{summary['examples_per_second']:,.0f}",
                "chosen by tuning": _choice(row),
                "other settings": spelled(table.differences(row)),
                "the paper's": f"{paper:.3f}" if (paper := summary["paper_accuracy"]) else "",
            }
        )
    constant = "unknown" if table.constant_guess is None else f"{table.constant_guess:.3f}"
    lines.append({"mixer": table.objective.constant, score: constant, "verdict": "control"})
    header = [name for name in lines[0] if any(line.get(name) for line in lines)]
    return header, [[line.get(name, "") for name in header] for line in lines]


def _own_classes(table: Table) -> dict[str, Sequence[Result]]:
    """The rows to show class by class: those on the user's own data, which may be unbalanced."""
    own = (row for row in table.rows if row.settings["source"] == "file")
    return {table.label(r): r.runs for r in own if all("test_classes" in run for run in r.runs)}


def _choice(row: Row) -> str:
    edges = row.tuning.edges() if row.tuning else []
    return " ".join(spelled({k: v}) + " (edge)" * (k in edges) for k, v in row.tuned.items())


def _notes(table: Table) -> list[str]:
    notes = []
    if table.ranks_nothing():
        notes.append(
            "This task ranks nothing at this budget: no mixer is clearly ahead of the controls."
        )
    if all(row.mixer != CONTROL for row in table.rows):
        notes.append("The control that mixes nothing was not run; add none to the mixers.")
    if table.constant_guess is None:
        notes.append("These results predate the constant guess, and their data is not at hand.")
    tunings = {table.label(row): row.tuning for row in table.rows if row.tuning}
    if tunings:
        counts = {table.label(r): len(r.tuning.trials) if r.tuning else 0 for r in table.rows}
        if len(sizes := set(counts.values())) == 1:
            notes.append(f"Every mixer had {sizes.pop()} trials, scored on validation data alone.")
        else:
            notes.append(f"The mixers had unequal numbers of trials: {spelled(counts)}.")
    if edges := [label for label, tuning in tunings.items() if tuning.edges()]:
        notes.append(
            f"The choice is at the edge of the grid for {', '.join(edges)}: a wider grid may do"
            " better."
        )
    lost = {k: sum(trial.score is None for trial in t.trials) for k, t in tunings.items()}
    if any(lost.values()):
        notes.append(f"Trials that diverged: {spelled({k: n for k, n in lost.items() if n})}.")
    return notes


def _latex(table: Table) -> str:
    header, lines = cells(table)
    kept = header.index("parameters") + 1  # A page has no room for more.
    settings = {table.label(r): f"{_choice(r)} {spelled(table.differences(r))}" for r in table.rows}
    own = [f"{label}: {text.strip()}." for label, text in settings.items() if text.strip()]
    method = [_SPREAD_NOTE, METHOD] if "95% interval" in header else []
    caption = " ".join([f"{table.title}.", table.description, *_notes(table), *own, *method])
    return latex_table(header[:kept], [line[:kept] for line in lines], caption)


def _csv(tables: list[Table]) -> str:
    lines = [
        row.summary()
        | {
            "other_settings": spelled(table.differences(row)),
            "verdict": verdict,
            "constant_guess": table.constant_guess,
        }
        for table in tables
        for row, verdict in zip(table.rows, table.verdicts, strict=True)
    ]
    return csv_text([list(lines[0]), *(list(line.values()) for line in lines)])
