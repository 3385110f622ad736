"""Numbers as tables spell them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from yb_jax.errors import UsageError

_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_GAPS = ("", "nan")


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark, or a gap in a series."""
    cell = cell.strip()
    return cell.lower() in _GAPS or _NUMBER.fullmatch(cell) is not None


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


def parse_numbers(cells: Sequence[str], mark: str, where: str) -> np.ndarray:
    """The cells as floats, with NaN for gaps. The other mark may only group thousands."""
    group = "," if mark == "." else "."
    joined = "".join(cells)
    if group not in joined and "_" not in joined:
        try:
            return np.array([cell.replace(",", ".") for cell in cells], np.float64)
        except ValueError:
            pass  # The slow path allows more, and names what it does not.
    values = np.full(len(cells), np.nan)
    grouped = re.compile(rf"[-+]?\d{{1,3}}([{group} \xa0\u202f']\d{{3}})+([{mark}]\d*)?")
    for index, cell in enumerate(cells):
        text = cell.strip().replace("\u2212", "-")
        if grouped.fullmatch(text):
            text = re.sub(rf"[{group} \xa0\u202f']", "", text)
        if text.lower() in _GAPS:
            continue
        if group in text or text.count(mark) > 1 or not _NUMBER.fullmatch(text):
            raise UsageError(f"{where}: value {index + 1}, {cell[:30]!r}, is not a number.")
        values[index] = float(text.replace(",", "."))
    return values
