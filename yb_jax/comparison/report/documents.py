"""A folder's results as Markdown, LaTeX, CSV and plots."""

import os
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

from yb_jax.comparison.plan.statistics import METHOD
from yb_jax.comparison.plan.stored import FAILED, SKIPPED, read_causes
from yb_jax.comparison.report import classes, plots, quantities
from yb_jax.comparison.report.notes import notes_on
from yb_jax.comparison.report.overview import DEPARTURES, overview, quotes
from yb_jax.comparison.report.tables import CONTROLS, NO_MIXING, Row, Table, collect_tables
from yb_jax.errors import UsageError
from yb_jax.escaping import csv_text, latex_table, markdown_table, markdown_text
from yb_jax.files import as_path, require_ours, write_text
from yb_jax.training.settings.config import format_settings
from yb_jax.training.store.results import Result
from yb_jax.training.store.workdir import RESULT

_PAPER_NOTE = (
    "The paper's column is quoted from Khilar (2026), not measured here: about 2.5M parameters,"
    " 50 epochs on a GPU, one seed, the best epoch on the test set, and short ListOps."
)
_SPREAD_NOTE = "After ± stands the sample standard deviation over seeds."
_VERDICTS = {
    "best": "best",
    "tied": "cannot be told from the best",
    "behind": "behind",
    "withheld": "no verdict",
    "chance": "no better than a constant",
}


def write_report(
    workdir: str | os.PathLike[str], *, merge: Sequence[str | os.PathLike[str]] = ()
) -> str:
    """Writes `report.md`, `.tex`, `.csv` and `.png` for the results under `workdir`.

    Several tasks also get one `table.md` and `table.tex`. It draws `tuning.png` after tuning,
    `lengths.png` for runs that were scored at other lengths,
    and `confusion.png` or `predictions.png` on the user's own data.
    The sweeps in `merge`, as from other machines, join its tables, and are left as they are.
    Returns the Markdown.
    """
    folder = as_path("workdir", workdir)
    listed = [merge] if isinstance(merge, str | os.PathLike) else merge
    folders = [folder, *(as_path("merge", other) for other in listed)]
    for other in folders[1:]:
        if not collect_tables(other):
            raise UsageError(f"{other} holds no {RESULT} with a test score. Check --merge.")
    tables = collect_tables(*folders)
    skipped, failures = (_causes(folders, name) for name in (SKIPPED, FAILED))
    skipped = {task: why for task, why in skipped.items() if all(t.title != task for t in tables)}
    if not tables and not skipped:
        raise UsageError(
            f"{folder} holds no {RESULT} with a test score. Run `yb-jax bench`, or check --workdir."
        )
    parts = ["# Results"]
    for table in tables:
        parts += [f"## {markdown_text(table.title)}", markdown_text(_description(table))]
        parts += [markdown_table(*cells(table)), *map(markdown_text, notes_on(table))]
        parts += [classes.recall_table(own)] if (own := _own_classes(table)) else []
    rows = [row for table in tables for row in table.rows]
    if any(len(row.runs) > 1 for row in rows):
        parts.append(f"{_SPREAD_NOTE} {METHOD}")
    if any(row.paper_accuracy is not None for row in rows):
        parts.append(_PAPER_NOTE)
    if any(map(quotes, rows)):
        parts.append(DEPARTURES)
    for title, causes in (("Skipped for lack of data", skipped), ("Failed", failures)):
        if causes:
            lines = (f"- {markdown_text(k)}: {markdown_text(why)}" for k, why in causes.items())
            parts += [f"## {title}", "\n".join(lines)]
    folder.mkdir(parents=True, exist_ok=True)
    _require_an_earlier_report(folder)
    if len({table.title for table in tables}) > 1:
        header, scores, caption = overview(tables)
        page = f"{markdown_table(header, scores)}\n\n{markdown_text(caption)}"
        write_text(folder / "table.md", page + "\n")
        write_text(folder / "table.tex", latex_table(header, scores, caption))
        parts += ["## All tasks", page]
    text = "\n\n".join(parts) + "\n"
    write_text(folder / "report.md", text)
    if tables:
        write_text(folder / "report.tex", "\n".join(map(_latex, tables)))
        write_text(folder / "report.csv", _csv(tables))
        plots.plot_curves(tables, folder / "report.png")
    by_class = {f"{t.title}: {k}": runs for t in tables for k, runs in _own_classes(t).items()}
    classes.draw(by_class, folder / classes.PLOT)
    firsts = ((t, row, row.finished[0]) for t in tables for row in t.rows if row.finished)
    quantities.draw({f"{t.title}: {t.label(row)}": run for t, row, run in firsts}, folder)
    if curves := [curve for row in rows for curve in plots.length_curves(row)]:
        plots.plot_lengths(curves, folder / "lengths.png")
    if tuned := [table for table in tables if any(row.tuning for row in table.rows)]:
        plots.plot_tuning(tuned, folder / "tuning.png")
    return text


def cells(table: Table) -> tuple[list[str], list[list[str]]]:
    """The header and the lines, the constant guess last. A column with nothing in it is dropped."""
    metric, solved_at = table.rows[0].metric, table.rules.solved_at
    score, lines = "solved" if solved_at else f"test {metric.replace('_', ' ')}", []
    if far := max(run.get("test_far_length", 0) for row in table.rows for run in row.runs):
        score = f"test accuracy at {far:,}"
    form = f"{{:{table.objective.digits}}}"
    is_mixed = any(row.folder for row in table.rows)
    for index, (row, verdict) in enumerate(zip(table.rows, table.verdicts, strict=True)):
        applying = {"control": row.mixer in CONTROLS, table.standing(row): index in table.spared}
        applying |= {"earlier code": row.is_outdated, "recorded": is_mixed and not row.folder}
        marks = ", ".join(mark for mark, applies in applying.items() if applies)
        summary, seeds = row.summary(), len(row.runs)
        figures = {
            score: row.score_text(),
            "95% interval": " to ".join(form.format(end) for end in row.interval or ()),
            "test MAE": _shown(form, row.mean("test_mae")),
            "test macro F1": _shown(form, row.mean("test_macro_f1")) if _is_own(row) else "",
        }
        if solved_at:
            steps = row.steps_to_solve(solved_at)
            figures = {
                score: f"in {len(steps)} of {seeds} seed{'s' if seeds > 1 else ''}",
                "median step": f"{median(steps):,.0f}" if steps else "",
                "test accuracy": _span(row.scores.values),
            }
        lengths = {}
        if held := row.held:
            lengths = {
                "holds 95% to, by seed": "; ".join(f"{length:,}" for length in held),
                "verdict on that": _VERDICTS.get(table.held_verdicts[index], ""),
                "test at the training length": _shown("{:.3f}", row.mean("test_accuracy")),
            }
        unranked = "one seed: not ranked" if seeds == 1 else "no rival"
        lines.append(
            {
                "mixer": f"{table.label(row)} ({marks})" if marks else table.label(row),
                **figures,
                "verdict": _VERDICTS.get(verdict, unranked),
                **lengths,
                "seeds": f"{seeds} ({row.diverged} diverged)" if row.diverged else f"{seeds}",
                "parameters": f"{summary['params']:,}",
                "state": _shown("{:,}", None if row.mixer == NO_MIXING else row.state_size),
                "validation": _shown(form, row.mean(f"val_{metric}")),
                "examples/s": _shown("{:,.0f}", summary["examples_per_second"]),
                "chosen by tuning": _choice(row),
                "other settings": format_settings(table.differences(row)),
                "the paper's": _shown("{:.3f}", summary["paper_accuracy"]),
            }
        )
    constant = _shown(form, table.constant_guess) or "unknown"
    column = "test accuracy" if solved_at else score
    lines.append({"mixer": table.objective.constant, column: constant, "verdict": "control"})
    runs = (run for row in table.rows for run in row.finished)
    lines[-1]["test MAE"] = _shown(form, next(runs, {}).get("test_constant_mae"))
    header = [name for name in lines[0] if any(line.get(name) for line in lines)]
    return header, [[line.get(name, "") for name in header] for line in lines]


def _causes(folders: Sequence[Path], name: str) -> dict[str, str]:
    """But for the runs that one of the sweeps has finished."""
    found = {k: why for folder in folders for k, why in read_causes(folder / name).items()}
    others = folders if len(folders) > 1 else ()
    return {
        k: why for k, why in found.items() if not any((f / k / RESULT).exists() for f in others)
    }


def _shown(form: str, value: Any) -> str:
    return "" if value is None else form.format(value)


def _span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3f}" for value in (min(values), max(values))))


def _is_own(row: Row) -> bool:
    return row.settings["source"] == "file"


def _own_classes(table: Table) -> dict[str, Sequence[Result]]:
    """The rows to show class by class: those on the user's own data, which may be unbalanced."""
    own = (row for row in table.rows if _is_own(row))
    counted = {table.label(row): row.counted for row in own}
    return {k: runs for k, runs in counted.items() if all("test_classes" in r for r in runs)}


def _description(table: Table) -> str:
    return f"{table.description} Trained on {' and '.join(table.by_run('device'))}."


def _choice(row: Row) -> str:
    edges = row.tuning.edges() if row.tuning else []
    return " ".join(
        format_settings({k: v}) + (" (edge)" if k in edges else "") for k, v in row.tuned.items()
    )


def _latex(table: Table) -> str:
    header, lines = cells(table)
    kept = header.index("parameters") + 1  # A page has no room for more.
    settings = {
        table.label(r): f"{_choice(r)} {format_settings(table.differences(r))}" for r in table.rows
    }
    own = [f"{label}: {text.strip()}." for label, text in settings.items() if text.strip()]
    method = [_SPREAD_NOTE, METHOD] if any(len(row.runs) > 1 for row in table.rows) else []
    caption = " ".join([f"{table.title}.", _description(table), *notes_on(table), *own, *method])
    return latex_table(header[:kept], [line[:kept] for line in lines], caption)


def _require_an_earlier_report(folder: Path) -> None:
    """Its other files are replaced only beside one of ours."""
    fix = "Move it away, and repeat the command."
    require_ours(folder / "report.md", rb"\A# Results\n\n## [^\n]+\n\n(.*\n\n\| mixer |- )", fix)
    require_ours(folder / "report.csv", rb"\Atask,data,preset,", fix)
    require_ours(folder / "table.md", rb"(?s)\A\| mixer .*Bold: the best", fix)
    require_ours(folder / "table.tex", rb"Bold: the best", fix)
    others = ("report.tex", "report.png", "tuning.png", classes.PLOT, quantities.PLOT)
    is_ours = (folder / "report.md").exists() or (folder / RESULT).exists()
    for name in () if is_ours else others:
        require_ours(folder / name, rb"Software\0yb-jax|\\hline\nmixer &", fix)


def _csv(tables: list[Table]) -> str:
    lines = [
        row.summary()
        | {
            "other_settings": format_settings(table.differences(row)),
            "verdict": verdict,
            "constant_guess": table.constant_guess,
            "diverged": row.diverged,
            "solved": len(row.steps_to_solve(at)) if (at := table.rules.solved_at) else None,
            "state_size": row.state_size,
            "tuning": table.standing(row),
            "recorded": row.folder is None,
            "earlier_code": row.is_outdated,
        }
        for table in tables
        for row, verdict in zip(table.rows, table.verdicts, strict=True)
    ]
    return csv_text([list(lines[0]), *(list(line.values()) for line in lines)])
