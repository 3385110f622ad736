"""Texts and series from the columns of a CSV or TSV file."""

import re
import statistics
from pathlib import Path

from yb_jax.data.config import ReadOptions
from yb_jax.data.own import records as known
from yb_jax.data.own.delimited import Row, parse_table
from yb_jax.data.own.numbers import decimal_mark, is_number, parse_numbers
from yb_jax.data.own.records import Record, Records, find_column, plain
from yb_jax.errors import UsageError

_ID_NAMES = ("", "id", "index", "idx", "name", "unnamed:_0")


def read_table(
    text: str, path: Path, options: ReadOptions, labelled: bool, result: Records
) -> None:
    """Adds the table's examples to `result`. Without a header, the label is the first column."""
    header, rows = parse_table(text, path, options, labelled, result.notes)
    if not rows:
        raise UsageError(f"{path} has a header and no rows.")
    width = len(header) if header else max(len(row.cells) for row in rows)
    names = header or [str(number + 1) for number in range(width)]
    label = _label_column(names, header is not None, options, labelled, path)
    split = find_column(names, options.split_column, known.SPLIT_NAMES, "split_column", path)
    rest = [index for index in range(width) if index not in (label, split)]
    if header:
        rest = [index for index in rest if plain(names[index]) not in _ID_NAMES]
    whole = _whole_column(names, rest, rows, options, path)
    if header and whole is None:
        rest = [index for index in rest if not _is_remark(index, rows)]
    used = rest if whole is None else [whole]
    if not used:
        raise UsageError(f"{path} has nothing beside its labels. Check --delimiter.")
    if unused := [
        name for i, name in enumerate(names) if i not in (*used, label, split) and name.strip()
    ]:
        result.notes.append(f"{path.name}: not using the column(s) {known.listing(unused)}.")

    places = [f"{path}, line {row.line}" for row in rows]
    for where, row in zip(places, rows, strict=True):
        _check_width(
            row, where, header, width if whole is None else whole + 1, is_series=whole is None
        )
        row.cells.extend([""] * (width - len(row.cells)))
    if header is None and whole is not None:
        _check_same_width(rows, places)

    cells = [[row.cells[index] for index in used] for row in rows]
    result.kind = _kind(options, None if whole is None else plain(names[whole]), cells)
    if result.kind == "text":
        contents: list[object] = [texts[0] for texts in cells]
    else:
        cells = cells if whole is None else [_split_series(texts[0]) for texts in cells]
        mark = decimal_mark(zip(places, cells, strict=True), options.decimal)
        contents = [
            known.checked_series(parse_numbers(values, mark, where), where)
            for where, values in zip(places, cells, strict=True)
        ]
    for where, row, content in zip(places, rows, contents, strict=True):
        name = known.label_text(row.cells[label], where) if labelled and label is not None else None
        part = known.split_name(row.cells[split], where) if labelled and split is not None else None
        result.items.append(Record(where, content, name, part))


def _label_column(
    names: list[str], has_header: bool, options: ReadOptions, labelled: bool, path: Path
) -> int | None:
    if options.label_column == "none" and not labelled:
        return None
    if not has_header and not options.label_column:
        return 0 if labelled or len(names) > 1 else None
    label = find_column(names, options.label_column, known.LABEL_NAMES, "label_column", path)
    if label is None and labelled:
        raise known.no_column("labels", "label_column", names, path)
    return label


def _whole_column(
    names: list[str], rest: list[int], rows: list[Row], options: ReadOptions, path: Path
) -> int | None:
    """The column that holds a whole text or series, or None if each value has its own."""
    if not options.text_column:
        sample = [row.cells[i] for row in rows[:20] for i in rest if i < len(row.cells)]
        filled = [cell for cell in sample if cell.strip()]
        # Accountants' `(1.5)` and `1.5-` count here, so that the error can name their row.
        numeric = 10 * sum(is_number(cell.strip(" ()-")) for cell in filled) > 7 * len(filled)
        named = any(plain(names[index]) in known.TEXT_NAMES for index in rest)
        if len(rest) > 1 and numeric and not named and options.kind != "text":
            return None
        if len(rest) == 1:
            return rest[0]
    candidates = [
        name if index in rest or options.text_column else "" for index, name in enumerate(names)
    ]
    whole = find_column(candidates, options.text_column, known.INPUT_NAMES, "text_column", path)
    if whole is None and rest and options.kind in ("auto", "text"):
        raise known.no_column("texts", "text_column", names, path)
    return whole


def _is_remark(column: int, rows: list[Row]) -> bool:
    """Whether a column beside a series holds words, and no digit in any row."""
    cells = [row.cells[column] for row in rows if column < len(row.cells)]
    filled_rows = sum(not is_number(cell) for cell in cells)
    return 2 * filled_rows > len(rows) > 1 and not any(re.search(r"\d", cell) for cell in cells)


def _kind(options: ReadOptions, whole_name: str | None, cells: list[list[str]]) -> str:
    if options.kind != "auto":
        return options.kind
    if whole_name in known.TOKEN_NAMES:
        return "tokens"
    if whole_name is None or whole_name in known.SERIES_NAMES:
        return "series"
    sample = [_split_series(texts[0]) for texts in cells[:20]]
    numeric = any(len(values) > 1 for values in sample) and all(
        is_number(v) for values in sample for v in values
    )
    return "series" if numeric and whole_name not in known.TEXT_NAMES else "text"


def _split_series(cell: str) -> list[str]:
    """The values of a series in one cell: `[1, 2.5]`, `1,2.5`, `1 2.5` or `1 2,5`."""
    inner = cell.strip().removeprefix("[").removesuffix("]").strip()
    if re.search(r"[^,\s]\s+[^,\s]", inner):
        return inner.split()
    return inner.split(",")


def _check_width(
    row: Row, where: str, header: list[str] | None, needed: int, is_series: bool
) -> None:
    if header is None:
        return
    named = max(index for index, name in enumerate(header) if name.strip()) + 1
    if [plain(cell) for cell in row.cells[:named]] == [plain(name) for name in header[:named]]:
        raise UsageError(f"{where} repeats the header. Remove it.")
    if any(cell.strip() for cell in row.cells[named:]) or (
        len(row.cells) < needed and not is_series
    ):
        raise UsageError(
            f"{where} has {len(row.cells)} field(s), and the header {named}. Quote texts that hold"
            " the delimiter, or set --delimiter."
        )


def _check_same_width(rows: list[Row], places: list[str]) -> None:
    """With no header, a surplus field can only be told from the other rows."""
    widths = [max(i for i, cell in enumerate(row.cells) if cell.strip()) + 1 for row in rows]
    usual = statistics.mode(widths)
    for where, width in zip(places, widths, strict=True):
        if width > usual:
            raise UsageError(f"{where} has {width} fields, and most rows {usual}. Quote its text.")
