"""The manual's tables of accuracy, made from the recorded runs."""

import shlex
from collections.abc import Sequence

from benchmarks import records
from yb_jax.comparison.plan.statistics import LOOKS
from yb_jax.comparison.report import documents
from yb_jax.comparison.report.notes import notes_on
from yb_jax.comparison.report.tables import CONTROLS, SHORT_REACH, Row, Table
from yb_jax.escaping import markdown_table
from yb_jax.training.settings.recipes import load_recipe

_COLUMNS = (
    "mixer",
    "solved",
    "median",
    "test",
    "95%",
    "verdict",
    "holds",
    "seeds",
    "parameters",
    "state",
    "chosen",
    "other",
)


def headline(tables: Sequence[Table]) -> str:
    """A line for each task that has both: our best mixer, the best baseline, and the verdict."""
    lines = []
    for table in tables:
        ours, theirs = (_best(table, own) for own in (True, False))
        if ours is None or theirs is None:
            continue
        scores = {row.mixer: _figure(table, row) for row in table.rows}
        cells = [f"{_figure(table, row)} ({row.mixer})" for row in (ours, theirs)]
        lines.append(
            [
                _title(table),
                *cells,
                *(scores.get(name, "") for name in CONTROLS),
                _outcome(table, ours, theirs),
                _reach(table),
            ]
        )
    header = ["task", "our best", "best baseline", *CONTROLS, "verdict", "tests reach"]
    return markdown_table(header, lines)


def at_a_glance(tables: Sequence[Table]) -> str:
    """A line for each mixer and a column for each task. Brackets: behind. A star: tuned less."""
    cells = {
        (row.mixer, table.title): f"({text})"
        if verdict == "behind"
        else text + "*" * (index in table.spared)
        for table in tables
        for index, (row, verdict) in enumerate(zip(table.rows, table.verdicts, strict=True))
        for text in [_figure(table, row).removesuffix(" solved").replace(" of ", "/")]
    }
    legend = "\n\nA starred row had less tuning, so no verdict goes against it."
    return _by_mixer(cells, tables) + legend * any(table.spared for table in tables)


def following(tables: Sequence[Table]) -> str:
    """Each seed's longest length with an accuracy of 95%, by mixer and task."""
    cells = {
        (row.mixer, table.title): "; ".join(f"{length:,}" for length in sorted(row.held))
        for table in tables
        for row in table.rows
    }
    return _by_mixer(cells, tables)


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
        parts += [f"### {_title(table)}", _budget(table.rows[0]), *_command(table)]
        parts.append(markdown_table([*(header[n] for n in kept), "minutes"], body))
        parts.append(" ".join(notes_on(table)))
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


def name_of(table: Table) -> str:
    far = table.rows[0].runs[0].get("test_far_length")
    caveat = f"at {far:,} tokens" if far else records.caveat(table)
    return f"{table.title} ({caveat})" if caveat else table.title


def _by_mixer(cells: dict[tuple[str, str], str], tables: Sequence[Table]) -> str:
    mixers = sorted({mixer for mixer, _ in cells}, key=lambda m: (m in CONTROLS, m[:2] != "yb", m))
    lines = [[mixer, *(cells.get((mixer, t.title), "") for t in tables)] for mixer in mixers]
    return markdown_table(["mixer", *(table.title for table in tables)], lines)


def _best(table: Table, ours: bool) -> Row | None:
    rows = [r for r in table.rows if r.mixer not in CONTROLS and r.is_ours == ours]
    return max(rows, key=lambda row: table.objective.sign * row.estimate.mean, default=None)


def _figure(table: Table, row: Row) -> str:
    if accuracy := table.rules.solved_at:
        return f"{len(row.steps_to_solve(accuracy))} of {len(row.runs)} solved"
    return f"{row.estimate.mean:.3f}"


def _reach(table: Table) -> str:
    ahead = table.ahead_of(SHORT_REACH)
    return "not measured" if ahead is None else "yes" if ahead else "no"


def _outcome(table: Table, ours: Row, theirs: Row) -> str:
    a, b = map(table.rows.index, (ours, theirs))
    if "unranked" in (table.verdicts[a], table.verdicts[b]):
        return "not ranked"
    if table.verdicts[a] == table.verdicts[b] == "behind":  # Only a control can be ahead of both.
        return "both are behind a control"
    if (a, b) in table.wins or (b, a) in table.wins:
        return "ours is ahead" if (a, b) in table.wins else "ours is behind"
    return "not tuned alike" if {a, b} & table.spared else "cannot be told apart"


def _title(table: Table) -> str:
    return name_of(table) + " (bits a byte, lower is better)" * (table.objective.sign < 0)


def _command(table: Table) -> list[str]:
    """The one that makes the table anew, if all of its rows were tuned alike."""
    if table.spared:
        return []
    looks, first = table.rules.looks, table.rows[0]
    flags = [f"--max_seeds={looks[-1]}"] if looks and looks[-1] != LOOKS[-1] else []
    if first.tuning and first.tuning.steps == first.runs[0]["steps"]:
        flags.append(f"--trial_steps={first.tuning.steps}")
    counted = ",".join(map(str, range(max(len(row.runs) for row in table.rows))))
    seeds = ("auto" if looks else counted) + f" FLAGS={shlex.quote(' '.join(flags))}" * bool(flags)
    tune = " TUNE=1" * any(row.tuning for row in table.rows)
    mixers = ",".join(row.mixer for row in table.rows)
    return [f"    make bench TASK={table.title}{tune} SEEDS={seeds} MIXERS={mixers}"]


def _budget(row: Row) -> str:
    run = row.runs[0]
    config, data = run["config"], run["data"]
    return (
        f"Width {config['width']} and depth {config['depth']}; {run['steps']:,} steps of"
        f" {config['batch_size']}; {data['length']:,} tokens; {data['test']:,} test examples."
    )


def _minutes(row: Row) -> float:
    """Of training alone, at the median rate, which a pause or a busy moment does not move."""
    examples = row.runs[0]["steps"] * row.runs[0]["config"]["batch_size"]
    return examples / row.summary()["examples_per_second"] / 60
