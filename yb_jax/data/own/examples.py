"""From a table to examples."""

import functools
from pathlib import Path
from typing import Any

from yb_jax.data.own.cells import Cells
from yb_jax.data.own.guessing.margins import trimmed
from yb_jax.data.own.guessing.parts import Roles
from yb_jax.data.own.guessing.roles import find_roles
from yb_jax.data.own.names import listing
from yb_jax.data.own.numbers import split_series
from yb_jax.data.own.records import Records, checked_series, stacked
from yb_jax.data.own.request import Request
from yb_jax.data.own.steps import Steps
from yb_jax.data.own.table import Table
from yb_jax.errors import UsageError


def add_table(table: Table, request: Request, result: Records) -> None:
    if request.take:
        return request.take(table)
    noted = len(result.notes)
    table = trimmed(table, result.notes)
    for note in result.notes[noted:]:
        result.leave_out(note.rstrip("."))
    roles = find_roles(table, request)
    result.expect(roles.kind, table.where)
    cells = Cells(table, roles, request)
    if not result.columns:
        result.columns = roles.schema(table, cells.mark).to_json()
        result.facts |= _facts(roles, table, request)
        result.target = "" if table.header or request.options.label_column else "guessed"
        result.target_names = [roles.name(index) for index in roles.labels]
        result.likely_labels = roles.likely_labels
        result.id_names = [] if request.labelled else [roles.name(index) for index in roles.ids]
        if request.schema.is_stepwise and not request.labelled and roles.step is not None:
            result.id_names.append(roles.name(roles.step))
    for index, why in sorted(roles.left_out.items())[:12]:
        result.leave_out(f"{_shown(roles, table, [index])} ({why})")
    if len(roles.left_out) > 12:
        result.leave_out(f"{len(roles.left_out) - 12:,} more column(s)")
    if roles.has_step_rows:
        Steps(cells, result).add()
    else:
        _add_rows(cells, result)
    if unused := [roles.name(index) for index in sorted(roles.left_out)]:
        roles.notes.append(f"not using the column(s) {listing(unused)}.")
    result.notes += [f"{Path(table.where).name}: {note}" for note in roles.notes]


def _shown(roles: Roles, table: Table, indices: list[int]) -> str:
    names = [repr(roles.name(index)) if table.header else str(index + 1) for index in indices]
    text = ", ".join(names) if len(names) <= 6 else f"{', '.join(names[:3])}, ... {names[-1]}"
    return f"{len(names):,} columns: {text}" if len(names) > 1 else f"column {text}"


def _facts(roles: Roles, table: Table, request: Request) -> dict[str, str]:
    shown = functools.partial(_shown, roles, table)
    facts = {"inputs": shown(roles.inputs)}
    if roles.labels:
        facts["label"] = shown(roles.labels)
    if roles.has_step_rows:
        order = shown(roles.clock) if roles.clock else "the file"
        if roles.clock and roles.is_recording and not request.options.step_column:
            order = f"the file, and cut where {order} goes back or pauses"
        keys = [*roles.series, *roles.subjects]
        grouped = f", grouped by {shown(keys)}" if keys else ""
        facts["inputs"] += f"; a row a step{grouped}, in the order of {order}"
    if roles.group is not None:
        facts["groups"] = f"{shown([roles.group])}; held-out data takes whole groups"
    return facts


def _add_rows(cells: Cells, result: Records) -> None:
    """An example a row. In a file to predict, a blank row between others keeps its place."""
    roles, blanks = cells.roles, []
    for row in cells.table.rows():
        if row.is_blank:
            if not cells.request.labelled and (row.cells or len(roles.names) == 1):
                blanks.append(row.number)
            continue
        for number in blanks:
            nothing = "" if roles.kind == "text" else None
            result.add(cells.place, number, nothing, None, None, None, ("",) * len(roles.ids))
        where, blanks, fitted = f"{cells.place} {row.number}", [], cells.fitted(row)
        content = _content(cells, cells.inputs(fitted), where)
        result.add(cells.place, row.number, content, *cells.about(fitted, where))


def _content(cells: Cells, inputs: tuple[Any, ...], where: str) -> Any:
    roles, options, typed = cells.roles, cells.request.options, cells.table.typed
    may_be_empty = len(inputs) > 1 or (roles.kind == "text" and not cells.request.labelled)
    for index, cell in zip(roles.inputs, inputs, strict=True) if roles.whole and typed else ():
        name = roles.name(index)
        if cell is None and not may_be_empty:
            raise UsageError(f"{where}: {name!r} is null. Fill it in or remove the row.")
        if roles.kind == "text" and isinstance(cell, list | dict):
            raise UsageError(f"{where}: {name!r} is not a text, as in the other rows.")
    if roles.kind == "text":
        return "\n".join(filter(None, inputs))
    if roles.whole:
        parts = [cells.numbers(split_series(c), where) if isinstance(c, str) else c for c in inputs]
        if len(parts) == 1:
            return checked_series(parts[0], where, options.fill_gaps, options.channels_first)
        steps = stacked(parts, where)
    else:
        steps = cells.numbers([cell or "" for cell in inputs] if typed else inputs, where)
        steps = steps.reshape(-1, roles.channels) if roles.channels > 1 else steps
    return checked_series(steps, where, options.fill_gaps)
