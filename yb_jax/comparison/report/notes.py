"""The sentences under a table: what it shows about the controls, and what may limit it."""

from collections.abc import Iterator, Sequence
from typing import Any

from yb_jax.comparison.report.tables import NO_MIXING, SHORT_REACH, TUNED_LESS, Row, Table
from yb_jax.training.settings.config import OTHER_SIZE, UNTUNED, format_settings
from yb_jax.training.settings.mixers import LINEAR


def notes_on(table: Table) -> list[str]:
    return [*_seeds(table), *_controls(table), *_tuning(table), *_fairness(table)]


def _controls(table: Table) -> Iterator[str]:
    if table.ranks_nothing():
        yield "This task ranks nothing at this budget: no mixer is clearly ahead of the controls."
    control = f"{SHORT_REACH}, the control that sees four tokens"
    if (ahead := table.ahead_of(SHORT_REACH)) is not None:
        if ahead:
            yield f"Ahead of {control}: {_names(table, ahead)}."
        else:
            yield f"No mixer is ahead of {control}. At this budget, the task does not test reach."
    elif any(row.mixer == SHORT_REACH for row in table.rows):
        yield f"It takes two or more seeds, tuned alike, to tell who is ahead of {control}."
    if (ahead := table.ahead_of(LINEAR)) is not None:
        names = _names(table, ahead) or "no mixer"
        yield f"Ahead of {LINEAR}, a regression on the flattened input: {names}."
    for name, role in ((SHORT_REACH, "sees four tokens"), (NO_MIXING, "mixes nothing")):
        if all(row.mixer != name for row in table.rows):
            yield f"The control that {role} was not run; add {name} to the mixers."
    if table.constant_guess is None:
        yield "The constant guess is unknown, since these results' data is not at hand."


def _seeds(table: Table) -> Iterator[str]:
    looks, solved_at = table.rules
    if left := ", ".join(f"{runs} of {name}" for name, runs in table.unfinished.items()):
        yield f"The sweep is unfinished, so scores and verdicts may change. Still to do: {left}."
    if solved_at:
        yield (
            "This task is learned abruptly. A seed has solved it at a test accuracy of"
            f" {solved_at:g}, and its step is where its training or validation accuracy first"
            " reached that."
        )
    if len(looks) > 1:
        yield (
            f"The seeds were raced, with looks at {', '.join(map(str, looks))}: a row that was"
            " behind got no more. Test scores decided only that, and never a setting."
        )
    if lost := {table.label(row): row.diverged for row in table.rows if row.diverged}:
        yield (
            f"Seeds that diverged count as the {table.objective.constant}: {format_settings(lost)}."
        )


def _tuning(table: Table) -> Iterator[str]:
    for standing in (UNTUNED, OTHER_SIZE, TUNED_LESS):
        rows = [table.rows[n] for n in sorted(table.spared)]
        if rows := [row for row in rows if table.standing(row) == standing]:
            yield f"No verdict goes against the rows {standing}: {_names(table, rows)}. Add --tune."
    if all(row.standing == UNTUNED for row in table.rows):
        yield "No row was tuned, so a ranking holds for these settings alone. Add --tune."
    tunings = {table.label(row): row.tuning for row in table.rows if row.tuning}
    if not tunings:
        return
    counts = {table.label(r): len(r.tuning.trials) if r.tuning else 0 for r in table.rows}
    if len(sizes := set(counts.values())) == 1:
        yield f"Every mixer had {sizes.pop()} trials, scored on validation data alone."
    else:
        yield f"The mixers had unequal numbers of trials: {format_settings(counts)}."
    if len({tuple(tuning.rates) for tuning in tunings.values()}) > 1:
        starts = {label: tuning.rates for label, tuning in tunings.items()}
        yield f"They started from different rates: {format_settings(starts)}."
    if edges := [label for label, tuning in tunings.items() if tuning.edges()]:
        yield f"A wider grid may do better for {', '.join(edges)}, whose choice is at an edge."
    lost = {k: sum(trial.score is None for trial in t.trials) for k, t in tunings.items()}
    if any(lost.values()):
        yield f"Trials that diverged: {format_settings({k: n for k, n in lost.items() if n})}."


def _fairness(table: Table) -> Iterator[str]:
    if edited := [row for row in table.rows if row.is_outdated]:
        files = ", ".join(dict.fromkeys(row.settings["mixer"] for row in edited))
        yield f"{files} has been edited. A row of earlier code keeps a copy in each seed's folder."
    if len({row.folder is None for row in table.rows}) > 1:
        yield "The recorded rows were not trained here, so their speeds do not compare with yours."
    if any(row.settings["parameters"] or row.settings["mlp_extra"] for row in table.rows):
        sizes = [row.runs[0]["params"] for row in table.rows if row.mixer != LINEAR]
        yield (
            "MLPs were widened to match the parameters, which are within"
            f" {1 - min(sizes) / max(sizes):.1%} of the largest."
        )
    if any(row.state_size for row in table.rows if row.mixer != NO_MIXING):
        yield "The state counts the numbers that a model carries for one sequence of this length."
    for row in table.rows:
        if row.is_ours and (given := format_settings(row.untuned_options)):
            yield f"Outside the trials, {table.label(row)} was given {given}, which may favour it."
    if len(devices := table.by_run("device")) > 1:
        where = _by_value(table, devices)
        yield f"The runs come from different devices, whose rounding and speed differ: {where}."
    if len(precisions := table.by_run("matmul_precision")) > 1:
        yield f"The runs asked for different precisions of matmuls: {_by_value(table, precisions)}."
    if len(seen := table.by_run("batch_norm_examples")) > 1:
        yield f"Batch norm saw unequal numbers of examples at a time: {_by_value(table, seen)}."
    elif seen:
        yield f"Batch norm saw {next(iter(seen))} examples at a time."


def _by_value(table: Table, groups: dict[Any, list[Row]]) -> str:
    return "; ".join(f"{value} for {_names(table, rows)}" for value, rows in groups.items())


def _names(table: Table, rows: Sequence[Row]) -> str:
    return ", ".join(map(table.label, rows))
