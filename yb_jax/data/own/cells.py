"""A table's cells as values, once the columns' roles are known."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from yb_jax.data.own import numbers
from yb_jax.data.own.guessing.parts import Roles
from yb_jax.data.own.names import plain
from yb_jax.data.own.records import joined, label_text, split_name
from yb_jax.data.own.request import Request
from yb_jax.data.own.table import Row, Table
from yb_jax.errors import UsageError

_CELLS_FOR_THE_MARK = 500_000


class Cells:
    """`place` and a row's number name that row. `mark` is the inputs' decimal one, if they tell."""

    def __init__(self, table: Table, roles: Roles, request: Request) -> None:
        self.table, self.roles, self.request = table, roles, request
        self.place = f"{table.where}, {table.unit}"
        pick = operator.itemgetter(*roles.inputs)
        self.inputs: Callable[[Any], Any] = pick if len(roles.inputs) > 1 else lambda c: (pick(c),)
        self.mark, self._grouped = "", False
        if not table.typed and roles.kind != "text":
            self.mark, self._grouped = self._find_mark()

    def filled(self) -> Iterator[Row]:
        return (row for row in self.table.rows() if not row.is_blank)

    def fitted(self, row: Row) -> list[Any]:
        """The row's cells, one for each column."""
        header, roles, cells = self.table.header, self.roles, row.cells
        if self.table.typed:
            return cells
        first = min(roles.inputs[0], len(cells) - 1)
        is_suspect = header and plain(cells[first]) == plain(header[first])
        if is_suspect and [*map(plain, cells[: self._width])] == self._titles:
            raise UsageError(f"{self.place} {row.number} repeats the header. Remove it.")
        is_short = header and roles.whole and len(cells) <= max(roles.inputs)
        if is_short or (len(cells) > self._width and "".join(cells[self._width :]).strip()):
            raise UsageError(
                f"{self.place} {row.number} has {len(cells)} field(s), and"
                f" {'the header' if header else 'most rows'} {self._width}. Quote texts that hold"
                " the delimiter, set --delimiter, or join columns with --text_column."
            )
        return cells + [""] * (len(roles.names) - len(cells))

    def numbers(self, cells: Any, where: str) -> np.ndarray:
        return numbers.parse_numbers(cells, self.mark or ".", where, self._grouped)

    def label(self, cells: Iterable[Any], where: str) -> str | None:
        """That of one or several columns. A number loses the marks between its thousands."""
        bare = (
            numbers.without_thousands(c, self._label_mark) if numbers.may_be_grouped(c) else c
            for c in cells
        )
        return joined(bare, where)

    def about(self, cells: list[Any], where: str) -> tuple[Any, ...]:
        """The label, the split, the group and the ids."""
        roles, split = self.roles, self.request.split
        if not self.request.labelled:
            return None, None, None, tuple(str(cells[index] or "") for index in roles.ids)
        if not split and roles.split is not None:
            split = split_name(cells[roles.split], where)
        group = None if roles.group is None else label_text(cells[roles.group], where) or ""
        return self.label((cells[index] for index in roles.labels), where), split, group

    @functools.cached_property
    def _width(self) -> int:
        """Beyond it a filled cell is at fault. Series may run on, and a text may not."""
        roles, header = self.roles, self.table.header
        if roles.kind != "text":
            return len(roles.names)
        named = max((i + 1 for i, name in enumerate(header or []) if name.strip()), default=0)
        if not header:
            return roles.usual_width
        return max(named, max(roles.inputs) + 1) if named - 1 in roles.inputs else len(header)

    @functools.cached_property
    def _titles(self) -> list[str]:
        return [*map(plain, self.roles.names[: self._width])]

    @functools.cached_property
    def _label_mark(self) -> str:
        where, cells = f"{self.table.where}, in its labels", self.roles.label_cells
        mark = numbers.decimal_mark([(where, cells)], self.request.options.decimal, self.mark)[0]
        if not mark:
            numbers.refuse_uneven_points(cells, where)
        return mark or "."

    def _find_mark(self) -> tuple[str, bool]:
        roles, schema = self.roles, self.request.schema

        def values(row: Row) -> list[str]:
            cells = [row.cells[index] for index in roles.inputs if index < len(row.cells)]
            return [v for c in cells for v in numbers.split_series(c)] if roles.whole else cells

        rows = itertools.islice(
            self.filled(), 2 + _CELLS_FOR_THE_MARK // max(len(roles.inputs), 100)
        )
        places = ((f"{self.place} {row.number}", values(row)) for row in rows)
        known = schema.decimal_mark if schema.delimiter == self.table.delimiter else ""
        return numbers.decimal_mark(places, self.request.options.decimal, known)
