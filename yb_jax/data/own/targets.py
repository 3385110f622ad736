"""What the labels of a user's file are: classes, or quantities."""

import collections
import re
import unicodedata

import numpy as np

from yb_jax.data.config import MAX_CLASSES, ReadOptions
from yb_jax.data.own.names import listing
from yb_jax.data.own.numbers import is_gap, is_number, parse_numbers, spoilt_quantity, whole_number
from yb_jax.data.own.records import BETWEEN_TARGETS, Record, Records
from yb_jax.data.source import UNSCORED, Layout
from yb_jax.errors import UsageError

_MOST_CLASSES_A_ROW = 0.6
_MOST_GRADES = 25  # So few values that recur are classes, such as ratings, even with decimals.


def named(records: Records, options: ReadOptions) -> tuple[tuple[str, ...], bool]:
    """The classes' names or the quantities', and whether they are quantities."""
    counts = _counts(records)
    names, total = sorted(counts), counts.total()
    values = [value for name in names for value in name.split(BETWEEN_TARGETS)]
    are_numbers = all(map(is_number, values))
    if options.target == "auto" and (odd := spoilt_quantity(values)):
        raise UsageError(
            f"{_place_of(odd, records)}: the label {odd[:30]!r} is no plain number, in what seems"
            " to be a column of quantities. Mend it, or if these are classes set --target=class."
        )
    fractions = are_numbers and any(whole_number(v) is None and not is_gap(v) for v in values)
    crowded = total >= 8 and len(names) > _MOST_CLASSES_A_ROW * total
    is_continuous = fractions and (crowded or len(names) > _MOST_GRADES)
    is_plain = records.target == "number" or (is_continuous and records.target != "guessed")
    if options.target == "number" or (options.target == "auto" and is_plain):
        if len(names) < 2:
            raise UsageError(f"The target ({records.facts.get('label')}) never varies. Check it.")
        if options.target == "auto" and records.likely_labels and not options.label_column:
            records.notes.append(
                f"The label ({records.facts.get('label')}) is read as a quantity. To classify"
                f" instead, set --label_column={records.likely_labels[0]}."
            )
        return tuple(records.target_names or ["target"]), True
    fix = "Check --label_column."
    if records.likely_labels:
        fix = f"The label is likely another column: set --label_column={records.likely_labels[0]}."
    fix += " If it is a quantity, set --target=number." if are_numbers else ""
    if len(values) > len(names):
        raise UsageError(f"The label ({records.facts.get('label')}) has several values. {fix}")
    if crowded or is_continuous:
        cause = "is continuous, and not classes" if fractions else "has nearly one class a row"
        raise UsageError(
            f"The label ({records.facts.get('label')}) {cause}: {len(names):,} values in"
            f" {total:,} rows, such as {listing(names[:3])}. {fix}"
        )
    if not 2 <= len(names) <= MAX_CLASSES:
        raise UsageError(
            f"The data has {len(names):,} distinct label(s) ({listing(names)}), and a classifier"
            f" needs from 2 to {MAX_CLASSES:,}. {fix}"
        )
    if options.target == "auto" and are_numbers and (fractions or len(names) > 10):
        records.notes.append(
            f"The label's {len(names):,} numbers are read as classes with no order. If they measure"
            " a quantity, set --target=number; if not, --target=class."
        )
    _check_slips(records, counts, options)
    if all(re.fullmatch(r"-?\d{1,18}", name) for name in names):
        names.sort(key=int)
    return tuple(names), False


class Labeller:
    """Gives records their labels as a model of this layout takes them."""

    def __init__(self, records: Records, layout: Layout) -> None:
        self._layout, self._number = layout, {name: n for n, name in enumerate(layout.label_names)}
        if records.is_stepwise:
            # A step without a label has the code -1, and so gets the last of these.
            values = map(self._value, records.step_labels, records.step_places)
            unscored = (np.nan,) * layout.num_classes if layout.is_numeric else UNSCORED
            self._by_code = np.array([*values, unscored])

    def of(self, record: Record) -> int | tuple[float, ...]:
        return self._value(str(record.label), record.where)

    def of_steps(self, record: Record) -> np.ndarray:
        return self._by_code[record.content[:, -1].astype(int)]

    def _value(self, label: str, where: str) -> int | tuple[float, ...]:
        names, cells = self._layout.label_names, label.split(BETWEEN_TARGETS)
        if not self._layout.is_numeric:
            if label not in self._number:
                raise UsageError(
                    f"{where}: the label {label!r} is none of the run's: {listing(names)}."
                )
            return self._number[label]
        if len(cells) != len(names) or any(is_gap(cell) or not is_number(cell) for cell in cells):
            raise UsageError(
                f"{where}: the target is {listing(cells)}, and not {len(names)} number(s). Mend it,"
                " or remove the row."
            )
        # The reader has taken out the marks of thousands, so any other marks decimals.
        values = parse_numbers([cell.replace(",", ".") for cell in cells], ".", where, False)
        if not (np.abs(values) < np.finfo(np.float32).max).all():
            raise UsageError(f"{where}: the target is too large. Mend it, or remove the row.")
        return tuple(values.tolist())


def _place_of(cell: str, records: Records) -> str:
    labelled = [*zip(records.step_labels, records.step_places, strict=True)]
    labelled = labelled or [(str(record.label), record.where) for record in records]
    return next(where for label, where in labelled if cell in label.split(BETWEEN_TARGETS))


def _counts(records: Records) -> collections.Counter[str]:
    if not records.is_stepwise:
        return collections.Counter(str(record.label) for record in records)
    codes = np.concatenate([record.content[:, -1] for record in records]).astype(int)
    counts = np.bincount(codes[codes >= 0], minlength=len(records.step_labels)).tolist()
    return +collections.Counter(dict(zip(records.step_labels, counts, strict=True)))


def _check_slips(records: Records, counts: collections.Counter[str], options: ReadOptions) -> None:
    bare = {name: unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in counts}
    spellings = collections.Counter(bare.values())
    alike = [name for name in sorted(counts) if spellings[bare[name]] > 1]
    if alike and not options.as_is:
        raise UsageError(
            f"The labels {listing(alike)} differ only in case, width or a full stop. Spell each one"
            " way, or if they are separate classes set --as_is."
        )
    if lone := [record for record in records if counts[str(record.label)] == 1]:
        records.notes.append(
            f"Check for a typo or a row of totals: one example alone has the label"
            f" {listing([str(record.label) for record in lone])}, the first at {lone[0].where}."
        )
