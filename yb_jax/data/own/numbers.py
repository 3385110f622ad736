"""Numbers as tables spell them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from yb_jax.errors import UsageError

_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_SPACED = re.compile(r"[-+\u2212]?\d{1,3}([ \xa0\u202f\u2009'\u2019]\d{3})+([.,]\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_ACCOUNTING = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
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


def decimal_mark(rows: Iterable[tuple[str, Sequence[str]]], option: str) -> str:
    """The mark that the whole file uses. Where `1,234` could be either, the user must say."""
    if option != "auto":
        return "," if option == "comma" else "."
    example: dict[str, str] = {}
    certain = False
    for where, cells in rows:
        joined = "".join(cells)
        if "." in joined:
            example.setdefault(".", where)
        if "," in joined:
            commas = [cell.strip() for cell in cells if "," in cell]
            example.setdefault(",", f"{where}: {commas[0][:30]!r}")
            certain = certain or not all(map(_MAYBE_THOUSANDS.fullmatch, commas))
    if "," in example and ("." in example or not certain):
        raise UsageError(
            f"{example[',']} has a comma that could mark decimals or thousands."
            " Set --decimal=comma or --decimal=point."
        )
    return "," if "," in example else "."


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
    thousands = re.compile(rf"[-+]?\d{{1,3}}([{other}]\d{{3}})+([{mark}]\d*)?")
    for index, cell in enumerate(cells):
        text = _plain(cell)
        if is_gap(text):
            continue
        if grouped and thousands.fullmatch(text):
            text = text.replace(other, "")
        if other in text or text.count(mark) > 1 or not _NUMBER.fullmatch(text):
            fix = "Set --decimal." if is_number(text) else "Mend it, or use --drop_columns."
            raise UsageError(f"{where}: value {index + 1}, {cell[:30]!r}, is not a number. {fix}")
        values[index] = float(text.replace(",", "."))
    return values


def _plain(cell: str) -> str:
    """Without spaces between the thousands, and with a plain minus sign."""
    cell = cell.strip()
    if _SPACED.fullmatch(cell):
        cell = re.sub(r"[\s'\u2019]", "", cell)
    if negative := _ACCOUNTING.fullmatch(cell):
        return "-" + (negative[1] or negative[2])
    return cell.replace("\u2212", "-")


def split_series(cell: str) -> list[str]:
    """The values of a series in one cell: `[1, 2.5]`, `1,2.5`, `1;2,5`, `1 2.5` or `1 2,5`."""
    inner = cell.strip().removeprefix("[").removesuffix("]").strip()
    if ";" in inner:
        return inner.split(";")
    return inner.split() if re.search(r"[^,\s]\s+[^,\s]", inner) else inner.split(",")
