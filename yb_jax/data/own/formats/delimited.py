"""CSV, TSV and their relatives."""

import collections
import contextlib
import csv
import itertools
import re
from collections.abc import Iterator

from yb_jax.data.config import MAX_FILE_BYTES
from yb_jax.data.own.decoding import Text
from yb_jax.data.own.examples import add_table
from yb_jax.data.own.files import File
from yb_jax.data.own.guessing.header import LINES, SAMPLE_ROWS, Shape, find_shape, lacks_row_names
from yb_jax.data.own.guessing.sample import ENOUGH_ROWS, Column
from yb_jax.data.own.names import LABEL_NAMES, plain
from yb_jax.data.own.numbers import is_number
from yb_jax.data.own.records import Records
from yb_jax.data.own.request import Request
from yb_jax.data.own.table import Row, Table
from yb_jax.errors import UsageError

# A comma also occurs inside numbers and sentences, so it is tried after the others.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_FIRST_SPACE = " once"  # As a delimiter: a label, and then a text with spaces of its own.
_SAMPLE_CELLS = 50_000


def read(file: File, request: Request, result: Records) -> None:
    options, text = request.options, Text(file, request.options.encoding, result.notes)
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter, options.delimiter)
    if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
        raise UsageError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    declared = re.match(r'"?sep=(.)"?\n', text.start())  # Excel's way to say it.
    delimiter, top = (delimiter or declared[1], 2) if declared else (delimiter, 1)
    with _long_fields():
        samples = {
            candidate: _first_rows(_rows(text, candidate, options.quoting != "none", first=top))
            for candidate in ([delimiter] if delimiter else _DELIMITERS)
        }
        plain_text = file.suffix not in (".csv", ".tsv")
        if request.labelled and (shape := _as_sentences(samples, file.where, request)):
            delimiter, first, has_header = shape
        else:
            delimiter, first, has_header = find_shape(samples, file.where, request, plain_text)
        above = itertools.islice(text.lines(), top - 1, first - 1)
        if skipped := [line.strip() for line in above if line.strip(f" {delimiter[:1]}\n")]:
            result.leave_out(f"{len(skipped)} line(s) above the table of {file.path.name}")
            result.notes.append(
                f"{file.path.name}: skipped {len(skipped)} line(s) above the table,"
                f" from {skipped[0][:40]!r}."
            )
        quotes = delimiter not in (LINES, _FIRST_SPACE) and _has_quoting(
            text, delimiter, options.quoting, first
        )

        def rows(skip: int = has_header) -> Iterator[Row]:
            return itertools.islice(_rows(text, delimiter, quotes, True, first), skip, None)

        ends = [row.cells[-1].strip() for row in _first_rows(rows())]
        if ends and all(end.endswith(";") and is_number(end[:-1] or "x") for end in ends):
            raise UsageError(f"The rows of {file.where} end in a semicolon. Remove those.")
        header = next(rows(0)).cells if has_header else None
        if header and lacks_row_names(header, _first_rows(rows())):
            header = ["", *header]
        add_table(Table(file.where, "line", header, rows, delimiter=delimiter), request, result)


def _as_sentences(samples: dict[str, list[Row]], where: str, request: Request) -> Shape | None:
    """For lines of words that no mark divides into columns: a label and a text each, or a book."""
    rows, options = samples.get(" ", []), request.options
    others = ([len(row.cells) for row in found] for mark, found in samples.items() if mark != " ")
    if len(rows) < ENOUGH_ROWS or any(_is_regular(widths) for widths in others):
        return None
    has_header = (
        plain(rows[0].cells[0]) in LABEL_NAMES
        if options.header == "auto"
        else options.header == "yes"
    )
    rest = Column([cell for row in rows for cell in row.cells[1:]])
    if (
        not rest.is_words
        or len(rest.filled) < 3 * len(rows)
        or (has_header and len(rows[0].cells) > 2)
    ):
        return None
    first = Column([row.cells[0] for row in rows[has_header:]])
    # Sentences too begin with a few recurring words, so only numbers pass unasked.
    named = has_header or options.label_column or request.schema.inputs
    if not named and not (first.is_whole and first.looks_like_labels):
        raise UsageError(
            f"{where} looks like running text. To model it, add --task=text_lm. If each line starts"
            " with its label, set --label_column=1."
        )
    return Shape(_FIRST_SPACE, rows[0].number, has_header)


def _is_regular(widths: list[int]) -> bool:
    """Whether a mark stands on nearly every line, as prose's commas do not."""
    return sum(width > 1 for width in widths) > 0.8 * len(widths) and max(
        collections.Counter(widths).values()
    ) > 0.4 * len(widths)


@contextlib.contextmanager
def _long_fields() -> Iterator[None]:
    before = csv.field_size_limit(min(MAX_FILE_BYTES, 2**31 - 1))
    try:
        yield
    finally:
        csv.field_size_limit(before)


class _QuoteError(UsageError):
    """A quoted field does not end properly."""


def _rows(
    text: Text, delimiter: str, quotes: bool, strict: bool = False, first: int = 1
) -> Iterator[Row]:
    lines = itertools.islice(text.lines(), first - 1, None)
    if delimiter == LINES:
        yield from (Row(number, [line.rstrip("\n")]) for number, line in enumerate(lines, first))
        return
    if delimiter == _FIRST_SPACE:
        yield from (
            Row(number, line.strip().split(None, 1)) for number, line in enumerate(lines, first)
        )
        return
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
            is_fence = len(cells) == 1 and re.fullmatch(r"```\w*", cells[0])  # Pasted Markdown.
            yield Row(line, [] if is_fence else cells)
            line = first + reader.line_num
    except csv.Error:
        raise _QuoteError(
            f"{text.file.where}, line {line}: a quote is not closed at the end of its field. Mend"
            " it, or set --quoting=none if quotes are ordinary characters."
        ) from None


def _first_rows(rows: Iterator[Row]) -> list[Row]:
    found, size = [], 0
    for row in (row for row in rows if not row.is_blank):
        found.append(row)
        size += len(row.cells)
        if len(found) == SAMPLE_ROWS or (size > _SAMPLE_CELLS and len(found) > 4):
            break
    return found


def _has_quoting(text: Text, delimiter: str, quoting: str, first: int) -> bool:
    """Tab-separated files are often written with no quoting, and their texts may hold quotes."""
    if quoting != "auto" or delimiter != "\t" or not any('"' in piece for piece in text.pieces()):
        return quoting != "none"

    def widths(quotes: bool) -> collections.Counter[int]:
        rows = _rows(text, delimiter, quotes, True, first)
        return collections.Counter(len(row.cells) for row in rows if not row.is_blank)

    if len(literal := widths(False)) > 1:
        return True
    try:
        quoted = widths(True)
    except _QuoteError:
        return False
    if quoted.total() != literal.total():
        raise UsageError(
            f"{text.file.where} has {quoted.total()} rows if quotes enclose fields, and"
            f" {literal.total()} if they do not. Set --quoting=standard or --quoting=none."
        )
    return True
