"""From the text of a CSV or TSV file to its header and rows."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from yb_jax.data.config import MAX_FILE_BYTES, ReadOptions
from yb_jax.data.own.numbers import is_number
from yb_jax.data.own.records import INPUT_NAMES, LABEL_NAMES, listing, plain
from yb_jax.errors import UsageError

# A comma also occurs inside numbers and sentences, so it is tried after the others.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLE_ROWS = 50


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    header: list[str] | None
    rows: list[Row]


def parse_table(
    text: str, path: Path, options: ReadOptions, labelled: bool, notes: list[str]
) -> Table:
    """Finds the delimiter and the header, and splits the rest into rows that are not empty."""
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter, options.delimiter)
    if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
        raise UsageError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's way to say it.
        delimiter, text = delimiter or declared[1], "\n" + text[declared.end() :]
    with _long_fields():
        delimiter, first, has_header = _find_shape(text, path, delimiter, options, labelled)
        rows = _all_rows(text, path, delimiter, options.quoting, first)
    if skipped := [
        line for line in text.split("\n", first - 1)[:-1] if line.strip(f" {delimiter}")
    ]:
        notes.append(
            f"{path.name}: skipped {len(skipped)} line(s) above the table,"
            f" from {skipped[0][:40]!r}."
        )
    return Table(rows[0].cells, rows[1:]) if has_header else Table(None, rows)


@contextlib.contextmanager
def _long_fields() -> Iterator[None]:
    before = csv.field_size_limit(min(MAX_FILE_BYTES, 2**31 - 1))
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _rows(
    text: str, delimiter: str, *, quotes: bool = True, strict: bool = False, first: int = 1
) -> Iterator[Row]:
    lines = itertools.islice(_lines(text), first - 1, None)
    reader = csv.reader(
        (line.strip() for line in lines) if delimiter == " " else lines,
        delimiter=delimiter,
        quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
        skipinitialspace=True,
        strict=strict,
    )
    line = first
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield Row(line, cells)
            line = first + reader.line_num
    except csv.Error:
        raise _QuoteError(line) from None


def _lines(text: str) -> Iterator[str]:
    """Splits at `\\n` alone, without the four bytes a character that `io.StringIO` takes."""
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


class _QuoteError(Exception):
    """Its argument is the line on which the broken row starts."""


def _all_rows(text: str, path: Path, delimiter: str, quoting: str, first: int) -> list[Row]:
    """Tab-separated files are often written with no quoting, and their texts may hold quotes."""
    literal = None
    if quoting == "none" or (quoting == "auto" and delimiter == "\t" and '"' in text):
        literal = list(_rows(text, delimiter, quotes=False, first=first))
        if quoting == "none":
            return literal
        if len({len(row.cells) for row in literal}) > 1:
            literal = None
    try:
        rows = list(_rows(text, delimiter, strict=True, first=first))
    except _QuoteError as error:
        if literal is not None:
            return literal
        raise UsageError(
            f"{path}, line {error}: a quote is not closed at the end of its field. Mend it, or"
            " set --quoting=none if quotes are ordinary characters."
        ) from None
    if literal is not None and len(literal) != len(rows):
        raise UsageError(
            f"{path} has {len(rows)} rows if quotes enclose fields, and {len(literal)} if they do"
            " not. Set --quoting=standard or --quoting=none."
        )
    return rows


def _find_shape(
    text: str, path: Path, delimiter: str, options: ReadOptions, labelled: bool
) -> tuple[str, int, bool]:
    """The delimiter, the table's first line, and whether that line is a header."""
    samples = {
        candidate: list(
            itertools.islice(_rows(text, candidate, quotes=options.quoting != "none"), _SAMPLE_ROWS)
        )
        for candidate in ([delimiter] if delimiter else _DELIMITERS)
    }
    if not any(samples.values()):
        raise UsageError(f"{path} is empty.")
    if options.header != "no":
        headers = [
            (found, candidate)
            for candidate, rows in samples.items()
            if (candidate != " " or delimiter) and (found := _header(rows, options, labelled))
        ]
        if headers:
            (_, line), best = max(headers, key=lambda header: (header[0][0], header[1] == ","))
            return best, line, True
    if options.header != "yes":
        for candidate, rows in samples.items():
            if start := _first_numeric_line(rows, options.header == "no"):
                return candidate, start, False

    best = max(
        samples,
        key=lambda c: (
            (c != " ") * sum(len(r.cells) == len(samples[c][0].cells) > 1 for r in samples[c])
        ),
    )
    top = samples[best][0]
    if options.header == "auto":
        raise UsageError(
            f"{path} starts with {listing(top.cells)}, which has no usual name for the"
            f" {'labels' if labelled else 'texts'}. Name columns with --label_column and"
            " --text_column. If there is no header, give their numbers and --header=no."
        )
    return best, top.line, options.header == "yes"


def _header(rows: list[Row], options: ReadOptions, labelled: bool) -> tuple[int, int] | None:
    """The first row that names a column we need: how many such it names, and its line."""
    labels = {plain(options.label_column)} if options.label_column else set(LABEL_NAMES)
    inputs = {plain(options.text_column)} if options.text_column else set(INPUT_NAMES)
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
            score and width > widest_above and not is_title and not _is_data(row, names & labels)
        ):
            return score, row.line
        if not labelled and _names_series(row, rows[index + 1 :]) and width > widest_above:
            return 1, row.line
        widest_above = max(widest_above, width)
    return None


def _is_data(row: Row, label_names: set[str]) -> bool:
    """Whether a row is a series whose label, such as `y` or `target`, looks like a column name."""
    others = [cell.strip() for cell in row.cells if plain(cell) not in label_names and cell.strip()]
    if not label_names or not others or not all(map(is_number, others)):
        return False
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
    counting = [str(number) for number in range(len(rows[start].cells))]
    if not certain and len(counting) > 3 and [c.strip() for c in rows[start].cells] == counting:
        return None  # pandas numbers its columns so; it could also be an example.
    return rows[start].line
