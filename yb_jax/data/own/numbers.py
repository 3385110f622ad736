"""Numbers as tables spell them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from yb_jax.errors import UsageError

_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_SPACED = re.compile(r"[-+\u2212]?\d{1,3}([ \xa0\u202f\u2009'\u2019]\d{3})+([.,]\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(rf"\s*[-+\u2212]?\d{{1,3}}([{other}]\d{{3}})+([{mark}]\d*)?\s*")
    for mark, other in (".,", ",.")
}
_QUANTITY = re.compile(r"(?:[<>\u2264\u2265~$\u20ac\xa3\xa5]=? ?)?-?\d[\d.,]* ?(\D{0,5})")
_MOST_CODES = 25
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_GAPS = ("", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "?")


def is_gap(cell: str) -> bool:
    return cell.strip().lower() in _GAPS


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark, or a gap in a series."""
    cell = _plain(cell)
    return is_gap(cell) or _NUMBER.fullmatch(cell) is not None


def whole_number(cell: str) -> int | None:
    """The value of `7`, `7.0` or `7.0e+00`, and None for anything else."""
    try:
        value = float(_plain(cell).replace(",", "."))
    except ValueError:
        return None
    return int(value) if value.is_integer() and is_number(cell) else None


def spoilt_quantity(cells: Iterable[str]) -> str | None:
    """A cell such as `<0.1` or `12%`, where that alone keeps these from being many numbers."""
    odd = [cell for cell in distinct if not is_number(cell)] if (distinct := {*cells}) else []
    if not odd or len(distinct) <= _MOST_CODES:
        return None
    units = {found[1] if (found := _QUANTITY.fullmatch(cell)) else None for cell in odd}
    is_spoilt = 10 * len(odd) < len(distinct) or (len(units - {""}) <= 1 and None not in units)
    return min(odd) if is_spoilt else None


def may_be_grouped(cell: object) -> bool:
    return isinstance(cell, str) and any(form.fullmatch(cell) for form in _GROUPED.values())


def without_thousands(cell: str, mark: str) -> str:
    return cell.replace("," if mark == "." else ".", "") if _GROUPED[mark].fullmatch(cell) else cell


def refuse_uneven_points(cells: Sequence[str], where: str) -> None:
    """Whatever wrote `1.250` for a fraction would have written `950.000` for `950`."""
    padded = [cell for cell in cells if "." in cell and cell.endswith("0")]
    if padded and (bare := next((c for c in cells if len(c) > 1 and c.isdecimal()), None)):
        raise UsageError(
            f"{where}: beside {bare!r}, the point in {padded[0]!r} could mark decimals or"
            " thousands. Set --decimal=point or --decimal=comma."
        )


def decimal_mark(
    rows: Iterable[tuple[str, Sequence[str]]], option: str, known: str = ""
) -> tuple[str, bool]:
    """The mark that these rows use, if they tell, and whether the other one groups thousands.

    Where `1,234` could be either, the mark that is `known` from elsewhere holds, or the user says.
    """
    if option != "auto":
        return "," if option == "comma" else ".", True
    shown: dict[str, str] = {}  # Where each mark was seen first,
    certain: set[str] = set()  # and the marks that some number can only have as its decimal one.
    for where, cells in rows:
        if certain == {"."} and "," not in "".join(cells):
            continue
        for cell in filter(_NUMBER.fullmatch, map(_plain, cells)):
            marks = re.findall(r"[.,]", cell)
            shown = dict.fromkeys(marks, f"{where}: {cell[:30]!r}") | shown
            if marks and not _MAYBE_THOUSANDS.fullmatch(cell):
                repeated = marks.count(marks[-1]) > 1
                certain.add(".,".replace(marks[-1], "") if repeated else marks[-1])
    certain = certain or {*known}
    if "," in shown and len(certain) != 1:
        raise UsageError(
            f"{shown[',']} has a comma that could mark decimals or thousands."
            " Set --decimal=comma or --decimal=point."
        )
    mark = "." if len(certain) > 1 else "".join(certain)
    return mark, bool(shown.keys() - {mark or "."})


def parse_numbers(cells: Sequence[str], mark: str, where: str, grouped: bool = True) -> np.ndarray:
    """The cells as floats, with NaN for gaps. The other mark may only group thousands."""
    other = "," if mark == "." else "."
    joined = "".join(cells)
    if other not in joined and "_" not in joined:
        try:
            return np.array(cells if mark == "." else [c.replace(",", ".") for c in cells], float)
        except ValueError:
            pass  # The slow path allows more, and names what it does not.
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        text = _plain(cell)
        if is_gap(text):
            continue
        text = without_thousands(text, mark) if grouped else text
        if other in text or text.count(mark) > 1 or not _NUMBER.fullmatch(text):
            fix = "Set --decimal." if is_number(text) else "Mend it, or use --drop_columns."
            raise UsageError(f"{where}: value {index + 1}, {cell[:30]!r}, is not a number. {fix}")
        values[index] = float(text.replace(",", "."))
    return values


def _plain(cell: str) -> str:
    """Without spaces between the thousands, and with a plain minus sign."""
    cell = (cell if cell.isascii() else cell.translate(_FULL_WIDTH)).strip()
    if _SPACED.fullmatch(cell):
        cell = re.sub(r"[\s'\u2019]", "", cell)
    return cell.replace("\u2212", "-")


def split_series(cell: str) -> list[str]:
    """The values of a series in one cell: `[1, 2.5]`, `1,2.5`, `1;2,5`, `1 2.5` or `1 2,5`."""
    inner = cell.strip().removeprefix("[").removesuffix("]").strip()
    if ";" in inner:
        return inner.split(";")
    return inner.split() if re.search(r"[^,\s]\s+[^,\s]", inner) else inner.split(",")
