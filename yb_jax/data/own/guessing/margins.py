"""Rows at the top and the bottom of a table of numbers that are no examples."""

import dataclasses
import itertools
import re
from collections.abc import Iterator

from yb_jax.data.own.names import LABEL_NAMES, plain
from yb_jax.data.own.numbers import is_gap, is_number
from yb_jax.data.own.table import Row, Table

_TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum|mean|average)\s*:?\s*")


def trimmed(table: Table, notes: list[str]) -> Table:
    """Without a second header row, a row of units, or a last row of totals."""
    top = list(itertools.islice((row for row in table.rows() if not row.is_blank), 4))
    if (
        table.typed
        or len(top) < 2
        or not all(2 * _numbers(row) >= len(row.cells) > 2 for row in top[1:])
    ):
        return table
    header, skipped = table.header, set()
    if header and not _numbers(top[0]) and not all(map(is_gap, top[0].cells[1:-1])):
        lower = [*top[0].cells, *[""] * len(header)][: len(header)]
        named = [cell for cell in header if cell.strip()]
        if len(set(named)) < len(set(lower) - {""}) or any(plain(c) in LABEL_NAMES for c in lower):
            header = [low if low.strip() else high for high, low in zip(header, lower, strict=True)]
        skipped.add(top[0].number)
        notes.append(f"{table.where}, {table.unit} {top[0].number} is read as part of the header.")
    totals, last = [], top[0]
    for last in (row for row in table.rows() if not row.is_blank):
        if _TOTAL.fullmatch(first := next(cell for cell in last.cells if cell.strip())):
            totals.append((last.number, first))
    if [number for number, _ in totals] == [last.number]:  # If it recurs, it is a class's name.
        skipped.add(last.number)
        notes.append(f"{table.where}, {table.unit} {last.number}, {totals[0][1]!r}, is left out.")

    def rows() -> Iterator[Row]:
        return (row for row in table.rows() if row.number not in skipped)

    return dataclasses.replace(table, header=header, rows=rows)


def _numbers(row: Row) -> int:
    return sum(is_number(cell) and not is_gap(cell) for cell in row.cells if isinstance(cell, str))
