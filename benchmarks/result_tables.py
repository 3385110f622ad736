"""The manual's tables of accuracy, made from the recorded runs."""

from collections.abc import Sequence

from benchmarks import records
from yb_jax.comparison.report import documents
from yb_jax.comparison.report.tables import CONTROL, Row, Table
from yb_jax.escaping import markdown_table
from yb_jax.training.settings.recipes import load_recipe

_COLUMNS = ("mixer", "test", "95%", "verdict", "parameters", "chosen", "other")


def headline(tables: Sequence[Table]) -> str:
    """A line for each task that has both: our best mixer, the best baseline, and the verdict."""
    lines = []
    for table in tables:
        ours, theirs = (_best(table, own) for own in (True, False))
        if ours is None or theirs is None:
            continue
        verdicts = [table.verdicts[table.rows.index(row)] for row in (ours, theirs)]
        control = next((f"{r.estimate.mean:.3f}" for r in table.rows if r.mixer == CONTROL), "")
        cells = [f"{row.estimate.mean:.3f} ({row.mixer})" for row in (ours, theirs)]
        lines.append([_title(table), *cells, control, _outcome(*verdicts)])
    return markdown_table(["task", "our best", "best baseline", "no mixing", "verdict"], lines)


def in_full(tables: Sequence[Table]) -> str:
    """Each task's table as its report has it, with the time of a run."""
    parts = []
    for table in tables:
        header, lines = documents.cells(table)
        kept = [index for index, name in enumerate(header) if name.startswith(_COLUMNS)]
        minutes = [f"{_minutes(row):.1f}" for row in table.rows]
        body = [
            [*(line[n] for n in kept), t] for line, t in zip(lines, [*minutes, ""], strict=True)
        ]
        parts += [f"### {_title(table)}", _budget(table.rows[0])]
        parts.append(markdown_table([*(header[n] for n in kept), "minutes"], body))
    return "\n\n".join(parts)


def single_runs(tables: Sequence[Table]) -> str:
    """A line for each run of a preset that is recorded with one seed."""
    lines = []
    for table in tables:
        for row in table.rows:
            run = row.runs[0]
            config = run["config"]
            sizes = [
                f"{config['width']} x {config['depth']}",
                f"{run['steps']:,} x {config['batch_size']}",
            ]
            costs = [f"{run['params']:,}", *sizes, f"{_minutes(row):.0f}"]
            lines.append([_title(table), row.mixer, row.score_text(), *costs])
    header = ["parameters", "width x depth", "steps x batch", "minutes"]
    return markdown_table(["task", "mixer", "test accuracy", *header], lines)


def quoted() -> str:
    """The paper's figures, as the recipes quote them."""
    figures = {task: load_recipe(task).paper_accuracy for task in records.TASKS}
    figures = {task: column for task, column in figures.items() if column}
    lines = [
        [mixer, *(f"{column[mixer]:.3f}" for column in figures.values())]
        for mixer in figures["induction"]
    ]
    return markdown_table(["mixer", *figures], lines)


def _best(table: Table, ours: bool) -> Row | None:
    rows = [r for r in table.rows if r.mixer != CONTROL and r.mixer.startswith("yb") == ours]
    return max(rows, key=lambda row: table.objective.sign * row.estimate.mean, default=None)


def _outcome(ours: str, theirs: str) -> str:
    if "unranked" in (ours, theirs):
        return "not ranked"
    if ours == theirs == "behind":  # Only the control can be ahead of both.
        return "both are behind no mixing"
    if "behind" not in (ours, theirs):
        return "cannot be told apart"
    return "ours is behind" if ours == "behind" else "ours is ahead"


def _title(table: Table) -> str:
    notes = {"lra_image": " (JPEG copy)", "text_lm": " (bits a byte, lower is better)"}
    return table.title + notes.get(table.title, "")


def _budget(row: Row) -> str:
    run, tuning = row.runs[0], row.tuning
    config, data = run["config"], run["data"]
    text = (
        f"Width {config['width']} and depth {config['depth']}; {run['steps']:,} steps of"
        f" {config['batch_size']}; {data['length']:,} tokens; {data['test']:,} test examples."
    )
    if tuning is None:
        return text
    steps = tuning.steps or run["steps"]
    return f"{text} Each mixer had {len(tuning.trials)} trials of {steps:,} steps."


def _minutes(row: Row) -> float:
    """Of training alone, at the median rate, which a pause or a busy moment does not move."""
    examples = row.runs[0]["steps"] * row.runs[0]["config"]["batch_size"]
    return examples / row.summary()["examples_per_second"] / 60
