"""Tables with a row for each step that would be misread as a row for each example."""

import collections
import itertools
import re

from yb_jax.data.own import names as known
from yb_jax.data.own.guessing.parts import DROPPED, Roles
from yb_jax.data.own.guessing.sample import ENOUGH_ROWS, Column, Sample, is_channel_name
from yb_jax.data.own.guessing.series import counts_within
from yb_jax.data.own.table import Table
from yb_jax.errors import UsageError

_FEWEST_STEPS = 8  # Of numbered columns that are surely steps, and not sensors.
_LONG_RUN = 20  # Rows with one label.


def refuse_forecast(table: Table, sample: Sample, free: list[int]) -> None:
    """For ids, a clock and one column of values."""
    names = sample.names
    clocks = [i for i in free if known.is_clock_name(names[i]) and sample[i].filled]
    others = [i for i in free if i not in clocks and not known.is_id_name(names[i])]
    if table.header and clocks and len(others) == 1:
        column = sample[others[0]]
        if column.is_real or (column.is_whole and not column.looks_like_labels) or "ds" in names:
            raise UsageError(
                f"{table.where} holds {names[others[0]]!r} over time and no label, as a series to"
                " forecast does. Forecasting is not supported. To label each step from other"
                " columns, add those and set --window."
            )


def refuse_sideways(roles: Roles, table: Table, sample: Sample, clocks: list[int]) -> None:
    """For a few columns of readings beside a clock that runs, or a label that comes in spells."""
    families = (sample.families[index] for index in roles.inputs)
    sizes = collections.Counter(family[0] for family in families if family)
    steps = max(
        (n for name, n in sizes.items() if not is_channel_name(name.replace("#", "1"))), default=0
    )
    if not table.header or sample.count < ENOUGH_ROWS or roles.label is None:
        return
    running = [roles.name(index) for index in clocks if _rises(sample[index])]
    labels = sample[roles.label].cells[:3000]
    spells = sum(1 for _ in itertools.groupby(labels))
    has_spells = 2 * len(set(labels)) <= spells <= len(labels) / _LONG_RUN and spells > 2
    if (running and (steps < 2 or (steps < _FEWEST_STEPS and has_spells))) or (
        has_spells and not steps
    ):
        why = f"{running[0]!r} is a clock" if running else "its label changes seldom"
        whole = f"--drop_columns={running[0]} and " if running else ""
        raise UsageError(
            f"{table.where} looks like a recording with a row for each step: {why}. To cut it into"
            f" examples, set --window=64 or another length. If each row is a whole example, set"
            f" {whole}--channels=1."
        )


def refuse_log(table: Table, sample: Sample, label: int) -> None:
    """For a guessed label that names a machine, beside a column that counts its steps."""
    for index in (index for index in range(min(3, len(sample.names))) if index != label):
        if not sample[index].is_unique and counts_within(sample, index, [label]):
            raise UsageError(
                f"In {table.where}, column {index + 1} counts within column {label + 1}, as in a"
                f" log with a row for each step. If so, set --series_column={label + 1} and"
                f" --label_column. If column {label + 1} is the label, set --label_column to it."
            )


def find_clock(roles: Roles, sample: Sample) -> list[int]:
    """Its `step`, or in a recording any other column that ticks. A date gets its time of day."""
    others = [i for i in _unused(roles, sample) if i != roles.step and sample[i].ticks]
    clock = [roles.step] if roles.step is not None else others[: roles.is_recording]
    parts = sorted({*clock, *others} if roles.is_recording else clock)
    days, times = (
        [i for i in parts if all(re.fullmatch(form, cell) for cell in sample[i].cells[:20])]
        for form in (r"\d+([-/.])\w+\1\d+", r"(?i)\d+:[\d:.,]+( ?[ap]m)?")
    )
    return days[:1] + times[:1] if days and times and clock[0] in days + times else clock


def find_subjects(roles: Roles, table: Table, sample: Sample) -> list[int]:
    """The columns that say who or what was recorded."""
    found, label = [], None if roles.label is None else sample[roles.label]
    for index in _unused(roles, sample):
        column, name = sample[index], sample.names[index]
        if not column.recurs or column.ticks or len(column.filled) < len(column.cells):
            continue
        if label and column.follows(label) and not known.is_group_name(name):
            continue
        if table.header and known.is_source_name(name):
            found.append(index)
        elif column.is_words and not roles.series and _alternates(column):
            raise UsageError(
                f"In {table.where}, {roles.name(index)!r} takes turns row by row. If it names who"
                f" or what was recorded, set --series_column={roles.name(index)}. If not, set"
                f" --drop_columns={roles.name(index)}."
            )
    return found


def _unused(roles: Roles, sample: Sample) -> list[int]:
    used = {*roles.inputs, *roles.labels, *roles.series, roles.split, roles.group}
    return [i for i in sample.columns if i not in used and roles.left_out.get(i) != DROPPED]


def _alternates(column: Column) -> bool:
    top = column.cells[:1000]
    return sum(a != b for a, b in itertools.pairwise(top)) > 0.95 * len(top) > ENOUGH_ROWS


def _rises(column: Column) -> bool:
    """Mostly, since a clock may be reset or stand still."""
    if column.is_words:  # Dates and times are spelled in too many orders to compare.
        return len(column.values) > 1
    numbers = [
        float(cell) for cell in column.filled if cell.lstrip("-").replace(".", "", 1).isdigit()
    ]
    changes = [b > a for a, b in itertools.pairwise(numbers) if a != b]
    return bool(changes) and max(sum(changes), len(changes) - sum(changes)) > 0.9 * len(changes)
