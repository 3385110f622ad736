"""What the readers of users' files return, and the names that they all recognise."""

import dataclasses
import decimal
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from yb_jax.errors import UsageError

LABEL_NAMES = ("label", "labels", "class", "target", "y", "sentiment", "category")
TEXT_NAMES = (
    "text",
    "review",
    "sentence",
    "content",
    "document",
    "message",
    "comment",
    "body",
    "tweet",
)
SERIES_NAMES = ("series", "values", "signal")
TOKEN_NAMES = ("tokens", "input_ids")
INPUT_NAMES = (*TEXT_NAMES, *SERIES_NAMES, *TOKEN_NAMES, "sequence", "input", "inputs", "x", "data")
SPLIT_NAMES = ("split", "subset", "partition")
SPLIT_WORDS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation", "dev", "eval"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}


class Record(NamedTuple):
    """One example as the file has it: a text, or an array `(length,)` or `(length, channels)`."""

    where: str
    content: Any
    label: str | None
    split: str | None


@dataclasses.dataclass
class Records:
    """A file's examples. `kind` is `text`, `series` or `tokens`."""

    kind: str = "series"
    items: list[Record] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)


def plain(name: str) -> str:
    """A column's name without the differences that people do not mean."""
    name = unicodedata.normalize("NFKC", name).replace("\u200b", "").replace("\ufeff", "")
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def find_column(
    names: Sequence[str], chosen: str, usual: Sequence[str], flag: str, where: object
) -> int | None:
    """The index of the column that `flag` chose, or else of the only one with a usual name."""
    wanted = [plain(chosen)] if chosen else usual
    found = [index for index, name in enumerate(names) if plain(name) in wanted]
    if chosen.isdecimal() and not found and 1 <= int(chosen) <= len(names):
        return int(chosen) - 1
    if chosen and not found:
        raise UsageError(f"{where} has no {chosen!r} for --{flag}. It has: {listing(names)}.")
    if len(found) > 1:
        both = " and ".join(f"{names[index].strip()!r} ({index + 1})" for index in found[:3])
        raise UsageError(f"{where} has {both}. Choose one with --{flag}.")
    return found[0] if found else None


def no_column(what: str, flag: str, names: Sequence[str], where: object) -> UsageError:
    return UsageError(f"{where} shows no {what} among: {listing(names)}. Name them with --{flag}.")


def listing(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name.strip()[:40]) for name in names[:12])
    return shown + (", ..." if len(names) > 12 else "")


def label_text(value: Any, where: str) -> str:
    """A label as text. `1`, `1.0` and UCR's `1.0000000e+00` are one label; `NA` is itself."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list | dict | np.ndarray):
        raise UsageError(f"{where}: the label must be one value, not several.")
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = "" if value is None or value != value else str(value)  # NaN differs from itself.
    text = unicodedata.normalize("NFC", text.lower() if isinstance(value, bool) else text).strip()
    if not text:
        raise UsageError(f"{where}: the label is missing. Add it or remove the row.")
    if re.fullmatch(r"[-+]?\d{1,18}(\.\d{1,30}[eE][-+]?\d{1,2}|\.0+|,0{1,2})", text):
        number = decimal.Decimal(text.replace(",", "."))
        if number == number.to_integral_value():
            return str(int(number))
    return text


def split_name(value: Any, where: str) -> str:
    if (split := SPLIT_WORDS.get(plain(str(value)))) is None:
        raise UsageError(f"{where}: the split is {str(value)[:40]!r}, not train, val or test.")
    return split


def checked_series(values: Any, where: str) -> np.ndarray:
    """Numbers as an array. NaN at the end is padding, as in UCR; anywhere else it is an error."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biuf":
            array = array.astype(np.float64)
    except (ValueError, TypeError, OverflowError):
        raise UsageError(
            f"{where}: expected numbers, with as many channels at every step."
        ) from None
    if array.ndim not in (1, 2):
        raise UsageError(f"{where}: expected (length,) or (length, channels), not {array.shape}.")
    if array.dtype.kind == "f" and array.size:
        steps = array.reshape(len(array), -1)
        present = np.flatnonzero(~np.isnan(steps).all(axis=1))
        array = array[: present[-1] + 1 if len(present) else 0]
        fits = np.abs(steps[: len(array)].astype(np.float64)) <= np.finfo(np.float32).max
        if len(bad := np.flatnonzero(~fits.all(axis=1))):
            raise UsageError(f"{where}: value {bad[0] + 1} is missing or not finite. Fill it in.")
    if not array.size:
        raise UsageError(f"{where}: the series is empty. Add values or remove the row.")
    return array
