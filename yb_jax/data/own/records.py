"""What the readers of users' files return."""

import dataclasses
import decimal
import math
import re
import unicodedata
from array import array
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from yb_jax.data.own.names import SPLIT_WORDS, plain
from yb_jax.data.source import UNSCORED
from yb_jax.errors import UsageError

EACH_STEP, BETWEEN_TARGETS = "each step", "\x1f"
_LARGEST = np.finfo(np.float32).max


class Record(NamedTuple):
    """One example: a text, or an array `(length,)` or `(length, channels)`.

    `content` is None for an empty row of a file to predict. `ids` are cells to carry through.
    """

    where: str
    content: Any
    label: str | None
    split: str | None
    group: str | None = None
    ids: tuple[str, ...] = ()


@dataclasses.dataclass
class Records:
    """Examples in their order. Series are packed, since an object a row would outweigh the file.

    Attributes:
        kind: `text`, `series` or `tokens`.
        facts: what was understood, by topic, for the summary.
        columns: which columns played which part; see `request.Schema`.
        id_names: what each record's `ids` are.
        likely_labels: other columns that look like labels, should the chosen one not.
        target: `number` if the file says so; `guessed` if nothing marks the label's column.
        target_names: those of the label's columns. Several targets are one label, by `joined`.
        is_stepwise: a series has a label at each step, as a last channel of `step_labels`' codes.
        step_places: where each of those labels first stands.
        step_rows: for each such series to predict, each step's row in its file, and its ids.
    """

    kind: str = "series"
    notes: list[str] = dataclasses.field(default_factory=list)
    facts: dict[str, str] = dataclasses.field(default_factory=dict)
    columns: dict[str, Any] = dataclasses.field(default_factory=dict)
    id_names: list[str] = dataclasses.field(default_factory=list)
    likely_labels: list[str] = dataclasses.field(default_factory=list)
    target: str = ""
    target_names: list[str] = dataclasses.field(default_factory=list)
    is_stepwise: bool = False
    step_labels: dict[str, int] = dataclasses.field(default_factory=dict)
    step_places: list[str] = dataclasses.field(default_factory=list)
    step_rows: list[list[tuple[Any, ...]]] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self._values, self._texts = array("f"), list[str]()
        self._index = array("q")  # Of each record: its number, and its key among `_shared`.
        self._shared: dict[tuple[Any, ...], int] = {}
        self._count, self._dropped = 0, ""

    def add(
        self,
        place: str,
        number: int,
        content: Any,
        label: str | None,
        split: str | None,
        group: str | None = None,
        ids: tuple[str, ...] = (),
    ) -> None:
        """Adds the example at `place`, such as `data.csv, line`, and `number`, unless that is 0."""
        shape = (
            content.shape if isinstance(content, np.ndarray) else None if content is None else ()
        )
        key = self._shared.setdefault((place, shape, label, split, group, ids), len(self._shared))
        self._index.extend((number, key))
        self._count += 1
        if shape:
            self._values.frombytes(content.astype(np.float32).tobytes())
        elif content is not None:
            self._texts.append(content)

    def leave_out(self, what: str) -> None:
        """Adds to the account of what the files hold, and no example does."""
        before = self.facts.get("left out", "")
        self.facts["left out"] = before if what in before else f"{before}; {what}".lstrip("; ")

    def code_of(self, label: str | None, place: str, number: int) -> int:
        """What stands for a step's label in the last channel of a series."""
        if label is not None and label not in self.step_labels:
            self.step_labels[label] = len(self.step_labels)
            self.step_places.append(f"{place} {number}" if number else place)
        return UNSCORED if label is None else self.step_labels[label]

    def drop(self, split: str) -> int:
        """Leaves out a split. Returns how many examples it had."""
        before = len(self)
        self._dropped = split
        self._count = sum(1 for _ in self)
        return before - self._count

    def __len__(self) -> int:
        return self._count

    @property
    def values(self) -> np.ndarray:
        """Those of all series, one after another."""
        return np.frombuffer(self._values, np.float32)

    def __iter__(self) -> Iterator[Record]:
        values, texts, shared = self.values, iter(self._texts), list(self._shared)
        content: Any
        start, entries = 0, iter(self._index)
        for number, key in zip(entries, entries, strict=True):
            place, shape, *rest = shared[key]
            if shape:
                size = math.prod(shape)
                content, start = values[start : start + size].reshape(shape), start + size
            else:
                content = None if shape is None else next(texts)
            record = Record(f"{place} {number}" if number else place, content, *rest)
            if record.split != self._dropped:
                yield record

    def expect(self, kind: str, where: object) -> None:
        """Sets the kind, which all the files of one data set must share."""
        if len(self) and kind != self.kind:
            raise UsageError(f"{where} holds {kind}, and the file before it {self.kind}.")
        self.kind = kind


def label_text(value: Any, where: str) -> str | None:
    """A label as text, if any. `1`, `1.0` and UCR's `1.0000000e+00` are one; `NA` is itself."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list | dict | np.ndarray):
        raise UsageError(f"{where}: the label must be one value, not several.")
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = "" if value is None or value != value else str(value)  # NaN differs from itself.
    text = unicodedata.normalize("NFC", text.lower() if isinstance(value, bool) else text).strip()
    if not text:
        return None
    if re.fullmatch(r"[-+]?\d{1,18}(\.\d{1,30}[eE][-+]?\d{1,2}|\.0+|,0{1,2})", text):
        number = decimal.Decimal(text.replace(",", "."))
        if number == number.to_integral_value():
            return str(int(number))
    return text


def joined(values: Any, where: str) -> str | None:
    """The label of one or several columns, or None if any of them is empty."""
    texts = [label_text(value, where) for value in values]
    return BETWEEN_TARGETS.join(map(str, texts)) if texts and None not in texts else None


def split_name(value: Any, where: str) -> str:
    if (split := SPLIT_WORDS.get(plain(str(value)))) is None:
        raise UsageError(f"{where}: the split is {str(value)[:40]!r}, not train, val or test.")
    return split


def checked_series(
    values: Any,
    where: str,
    fill: str = "no",
    flip: bool = False,
    value_at: Callable[[int], str] | None = None,
) -> np.ndarray:
    """Numbers as an array. NaN at the end is padding, as in UCR; anywhere else it is a gap.

    `flip` says that the channels come first. `value_at` names a step that has its own row.
    """
    if flip and isinstance(values, list) and all(isinstance(part, list) for part in values):
        values, flip = stacked(values, where), False
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biuf":
            array = array.astype(np.float64)
    except (ValueError, TypeError, OverflowError):
        raise UsageError(
            f"{where}: expected numbers, with as many channels at every step. If each inner list"
            " is a channel, set --channels_first."
        ) from None
    array = array.T if flip else array
    if array.ndim not in (1, 2):
        raise UsageError(f"{where}: expected (length,) or (length, channels), not {array.shape}.")
    if array.dtype.kind == "f" and array.size and not np.abs(array).max() < _LARGEST:
        value_at = value_at or (lambda step: f"{where}: value {step + 1}")
        steps = array.reshape(len(array), -1)
        present = np.flatnonzero(~np.isnan(steps).all(axis=1))
        array = array[: present[-1] + 1 if len(present) else 0]
        steps = steps[: len(array)].astype(np.float64)
        if len(bad := np.flatnonzero((np.abs(steps) > _LARGEST).any(axis=1))):
            raise UsageError(f"{value_at(bad[0])} is not finite, or too large. Mend it.")
        if len(gaps := np.flatnonzero(np.isnan(steps).any(axis=1))):
            counts = (~np.isnan(steps)).sum(0)
            if (
                fill == "no"
                and (np.isnan(steps) == (np.arange(len(steps))[:, None] >= counts)).all()
            ):
                raise UsageError(
                    f"{value_at(gaps[0])} is missing, and the channels have unequal lengths, from"
                    f" {counts.min():,} to {counts.max():,}. To extend the shorter ones, set"
                    " --fill_gaps=previous or --fill_gaps=zero."
                )
            if fill == "no":
                raise UsageError(
                    f"{value_at(gaps[0])} is missing. Fill it, or set --fill_gaps=linear."
                )
            array = np.stack([_filled(c, fill, where) for c in steps.T], 1).reshape(array.shape)
    if not array.size:
        raise UsageError(f"{where}: the series is empty. Add values or remove the row.")
    return array


def stacked(channels: list[Any], where: str) -> np.ndarray:
    """`(length, channels)`, with gaps at the end of the shorter channels."""
    try:
        steps = np.full((max(map(len, channels)), len(channels)), np.nan)
        for index, channel in enumerate(channels):
            steps[: len(channel), index] = channel
    except (TypeError, ValueError):
        raise UsageError(f"{where}: expected a list of numbers for each channel.") from None
    return steps


def _filled(channel: np.ndarray, how: str, where: str) -> np.ndarray:
    """Gaps at either end take the nearest value, unless `how` is `zero`."""
    known, steps = np.flatnonzero(~np.isnan(channel)), np.arange(len(channel))
    if how == "zero":
        return np.nan_to_num(channel)
    if not len(known):
        raise UsageError(f"{where}: a channel has no value at all. Set --fill_gaps=zero.")
    if how == "linear":
        return np.interp(steps, known, channel[known])
    return channel[known[np.maximum(np.searchsorted(known, steps, "right") - 1, 0)]]
