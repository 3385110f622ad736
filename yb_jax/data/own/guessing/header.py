"""Which delimiter a table has, where it starts, and whether its first row is a header."""

import itertools
import statistics
from collections.abc import Mapping
from typing import NamedTuple

from yb_jax.data.config import ReadOptions
from yb_jax.data.own.guessing.sample import Column
from yb_jax.data.own.names import INPUT_NAMES, LABEL_NAMES, listing, plain
from yb_jax.data.own.numbers import is_number, whole_number
from yb_jax.data.own.request import Request
from yb_jax.data.own.table import Row
from yb_jax.errors import UnclearTableError, UsageError

SAMPLE_ROWS = 50
LINES = "\n"  # As a delimiter: each line is one text.
_ENOUGH_ROWS = 6


class Shape(NamedTuple):
    delimiter: str
    first: int  # The number of the table's first row.
    has_header: bool


def find_shape(
    samples: Mapping[str, list[Row]], where: str, request: Request, plain_text: bool = False
) -> Shape:
    """From the first rows that are not blank, as each possible delimiter splits them.

    `plain_text` says that the file's name does not promise a table.
    """
    options, labelled, trained = request.options, request.labelled, request.schema
    if not any(samples.values()):
        raise UsageError(f"{where} is empty.")
    spaces_are_named = list(samples) == [" "]
    if options.header != "no":
        known = {plain(n) for n in (*trained.inputs, trained.label) if trained.header and n}
        headers = [
            (found, candidate)
            for candidate, rows in samples.items()
            if (candidate != " " or spaces_are_named)
            and (found := _named_header(rows, options, labelled, known))
        ]
        if headers:
            (_, line), best = max(headers, key=lambda header: (header[0][0], header[1] == ","))
            return Shape(best, line, True)

    def regular(candidate: str) -> int:
        """How many rows have the usual number of cells, if that is more than one."""
        widths = [len(row.cells) for row in samples[candidate]] or [0]
        width = statistics.mode(widths)
        return widths.count(width) * (width > 1 and (candidate != " " or spaces_are_named))

    best = max(samples, key=regular)
    top = samples[best][0]
    if not labelled and options.kind == "text" and options.header != "yes":
        is_table = regular(best) == len(samples[best]) and (best == "\t" or not plain_text)
        if not is_table and not options.delimiter and (plain_text or options.header == "no"):
            return Shape(LINES, 1, False)
    if options.header != "yes":
        for candidate, rows in samples.items():
            if start := _first_numeric_line(rows, options.header == "no"):
                return Shape(candidate, start, False)
    if labelled and not regular(best) and plain(top.cells[0]) in LABEL_NAMES:
        raise UsageError(f"{where} has labels and no input column. Add one, or set --delimiter.")
    first, has_header = _by_content(samples[best])
    if options.header != "auto":
        return Shape(best, first, options.header == "yes")
    if has_header is None and trained.inputs and len(top.cells) == trained.width > 1:
        has_header = False if not trained.header else None
    if has_header is None:
        raise UnclearTableError(
            f"{where} starts with {listing(top.cells)}, which may be a header or an example. Set"
            " --header=yes or --header=no, or name a column with --label_column or --text_column."
        )
    return Shape(best, first, has_header)


def lacks_row_names(header: list[str], rows: list[Row]) -> bool:
    """R's `write.table` names the rows, and gives that column no cell in the header."""
    names = Column([row.cells[0] for row in rows])
    is_short = {len(row.cells) for row in rows} == {len(header) + 1}
    ends_filled = any(row.cells[-1].strip() for row in rows)
    counts = names.cells == [str(n + 1) for n in range(len(rows))]
    are_names = names.is_unique and not names.is_real and names.is_short and ends_filled
    return len(rows) > 2 and is_short and (counts or are_names)


def _named_header(
    rows: list[Row], options: ReadOptions, labelled: bool, known: set[str]
) -> tuple[int, int] | None:
    """The first row that names a column we need: how many such it names, and its line."""
    labels = {plain(options.label_column)} if options.label_column else set(LABEL_NAMES)
    inputs = known | (
        {plain(name) for name in (options.text_column, *options.text_column.split(","))}
        if options.text_column
        else set(INPUT_NAMES)
    )
    widest_above = 0
    for index, row in enumerate(rows):
        names = {plain(cell) for cell in row.cells if cell.strip() and len(cell) < 200}
        names -= {name for name in (*labels, *inputs) if name.isdecimal()}
        score = bool(names & labels) + bool(names & inputs)
        width = sum(bool(cell.strip()) for cell in row.cells)
        # A title may hold such a word too, but then it is narrower than the rows below.
        below = [sum(bool(c.strip()) for c in r.cells) for r in rows[index + 1 : index + 4]]
        is_title = (
            width < min(below, default=0)
            and len(row.cells) < min(len(r.cells) for r in rows[index + 1 : index + 4])
        ) or (width == 1 and labelled)
        if score == 2 or (
            score
            and width > widest_above
            and not is_title
            and not _is_data(row, names & labels, rows[index + 1 :])
        ):
            return score, row.number
        if not labelled and _names_series(row, rows[index + 1 :]) and width > widest_above:
            return 1, row.number
        widest_above = max(widest_above, width)
    return None


def _is_data(row: Row, label_names: set[str], below: list[Row]) -> bool:
    """Whether a row is a series whose label, such as `y` or `target`, looks like a column name."""
    others = [cell.strip() for cell in row.cells if plain(cell) not in label_names and cell.strip()]
    if not label_names or not others or not all(map(is_number, others)):
        return False
    if len(below) >= _ENOUGH_ROWS:  # Steps may be named by any numbers, such as wavelengths.
        place = next(index for index, cell in enumerate(row.cells) if plain(cell) in label_names)
        return any(plain(cell) in label_names for r in below for cell in r.cells[place : place + 1])
    values = [float(cell) for cell in others if cell.isdecimal()]
    return len(values) < len(others) or any(b <= a for a, b in itertools.pairwise(values))


def _names_series(row: Row, below: list[Row]) -> bool:
    """Whether a row of words stands above rows of numbers."""
    words = len(row.cells) > 1 and not any(is_number(cell) for cell in row.cells if cell.strip())
    same = bool(below) and len(below[0].cells) <= len(row.cells)
    return words and same and len(below[0].cells) > 1 and all(map(is_number, below[0].cells[1:]))


def _first_numeric_line(rows: list[Row], certain: bool) -> int | None:
    """Where a headerless table of a label and numbers starts, below a title if there is one."""

    def numeric(row: Row) -> bool:
        values = [cell for cell in row.cells[1:] if cell.strip()]
        return bool(values) and 2 * sum(map(is_number, values)) > len(values)

    start = next((index for index, row in enumerate(rows) if numeric(row)), None)
    if start is None or 2 * sum(map(numeric, rows)) <= len(rows) - start:
        return None
    above = max((sum(bool(cell.strip()) for cell in row.cells) for row in rows[:start]), default=0)
    if above >= min(3, len(rows[start].cells)):
        return None  # That is a header with names that we do not know.
    return None if not certain and _counts(rows[start]) else rows[start].number


def _counts(row: Row) -> bool:
    """Whether a row is 0, 1, 2, ..., as pandas names columns that have no names."""
    cells = [cell.strip() for cell in row.cells[not row.cells[0].strip() :]]
    return len(cells) > 3 and cells == [str(number) for number in range(len(cells))]


def _by_content(rows: list[Row]) -> tuple[int, bool | None]:
    """The first line below any title, and whether it is a header; None if nothing tells."""
    names = rows[0].cells
    if len(names) > 1 and not any(map(is_number, names)) and lacks_row_names(names, rows[1:]):
        return rows[0].number, True
    width = statistics.mode(len(row.cells) for row in rows)
    filled = [sum(bool(cell.strip()) for cell in row.cells) for row in rows]
    usual = statistics.mode(filled)
    start = next(
        n for n, r in enumerate(rows) if len(r.cells) >= width and filled[n] >= min(usual, 2)
    )
    top, *below = rows[start:]
    below = [row for row in below if len(row.cells) >= width]
    votes = set()
    for index, name in enumerate(top.cells[:width]):
        column = [row.cells[index].strip() for row in below if row.cells[index].strip()]
        if column and not is_number(name) and all(map(is_number, column)):
            return top.number, True
        if len(column) >= _ENOUGH_ROWS and 3 * len(set(column)) <= len(column):
            votes.add(name.strip() not in column)
    if _counts(top):
        # Above an index, or above anything but whole numbers, it can hardly be an example.
        whole = all(whole_number(cell) is not None for row in below for cell in row.cells[1:])
        return top.number, True if not top.cells[0].strip() or not whole else None
    if votes == {True} and any(len(cell) > 40 or cell.count(" ") > 2 for cell in top.cells):
        return top.number, None  # A sentence: its label may only be a rare one.
    return top.number, votes.pop() if len(votes) == 1 else None
