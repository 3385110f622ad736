"""What the readers of tabular formats return: rows of cells, not yet interpreted."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple


class Row(NamedTuple):
    """A cell is a string. In a typed table it may also be a list, or None."""

    number: int
    cells: list[Any]

    @property
    def is_blank(self) -> bool:
        return not any(
            cell.strip() if isinstance(cell, str) else cell is not None for cell in self.cells
        )


@dataclasses.dataclass
class Table:
    """Rows that can be read more than once, so that a large file is never held whole.

    Attributes:
        where, unit: how messages name a row, as in `data.csv, line 3`.
        rows: starts a new pass over the rows below the header, the blank ones too.
        typed: the format tells strings from lists, so a string never holds a series.
        label: the column that the format itself marks as the label.
        delimiter: what separated the cells, if anything did.
    """

    where: str
    unit: str
    header: list[str] | None
    rows: Callable[[], Iterator[Row]]
    typed: bool = False
    label: int | None = None
    delimiter: str = ""


def cell_of(value: Any) -> Any:
    """A typed value as a cell."""
    if value is None or isinstance(value, str | list | dict):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value != value else str(value).lower() if isinstance(value, bool) else str(value)
