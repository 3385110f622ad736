"""A bounded sample of a table, and what its columns look like."""

import collections
import functools
import itertools
import random
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from yb_jax.data.own.names import plain
from yb_jax.data.own.numbers import is_gap, is_number, whole_number
from yb_jax.data.own.table import Table
from yb_jax.errors import UsageError

ENOUGH_ROWS = 8  # With fewer, content says too little, and names and places decide.
_TOP_ROWS, _TOP_CELLS = 20, 50_000
_ROWS = 3000  # From the top, and as many again from anywhere below.
_EDGE = 8  # In a wide table, only columns this near an end, or with a name of their own, are kept.
_MOST_NAMED = 48
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2}|\d+:\d\d")
_CHANNEL_WORD = r"(?<![a-z])(?:ch|chan|channel|dim|sensor|axis|lead|electrode)_?\d+"


class Column:
    """The sampled cells of one column, stripped; one that holds a list counts as empty."""

    def __init__(self, cells: Sequence[Any]) -> None:
        self.cells = [cell.strip() if isinstance(cell, str) else "" for cell in cells]
        self.filled = [cell for cell in self.cells if cell]
        self.values = set(self.filled)

    @functools.cached_property
    def is_words(self) -> bool:
        return 2 * sum(not is_number(cell) for cell in self.filled) > len(self.filled)

    @functools.cached_property
    def is_whole(self) -> bool:
        numbers = [value for value in self.values if not is_gap(value)]
        return bool(numbers) and all(whole_number(value) is not None for value in numbers)

    @property
    def is_real(self) -> bool:
        return bool(self.values) and not self.is_words and not self.is_whole

    @property
    def is_unique(self) -> bool:
        return len(self.values) == len(self.filled) > len(self.cells) / 2

    @property
    def is_prose(self) -> bool:
        return self.is_words and 2 * len(self.values) > len(self.filled) and not self.is_short

    @property
    def is_short(self) -> bool:
        """Whether its cells could be names: hardly any has three words."""
        return 2 * sum(len(cell.split()) > 2 for cell in self.filled) <= len(self.filled)

    @property
    def recurs(self) -> bool:
        return 0 < 2 * len(self.values) <= len(self.filled) and not self.is_real

    @property
    def looks_like_labels(self) -> bool:
        return self.recurs and len(self.values) > 1 and len(self.filled) > 0.9 * len(self.cells)

    @property
    def numbers_classes(self) -> bool:
        """Whether its whole numbers run 0, 1, 2, ... or nearly, which sparse pixels do not."""
        numbers = [whole_number(value) or 0 for value in self.values]
        commonest = max(collections.Counter(self.filled).values()) / len(self.filled)
        return max(numbers) - min(numbers) < 2 * len(numbers) and commonest < 0.95

    @property
    def counts_rows(self) -> bool:
        """Whether it holds whole numbers that only rise, as an index does."""
        if not self.is_whole or not self.is_unique:
            return False
        numbers = [whole_number(cell) or 0 for cell in self.filled]
        steps = {b - a for a, b in itertools.pairwise(numbers)}
        return min(steps, default=0) > 0 and len(numbers) >= (5 if steps == {1} else ENOUGH_ROWS)

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """With NaN for whatever is no plain number."""
        plain = (cell.replace(",", ".") for cell in self.cells)
        return np.array([cell if _PLAIN_NUMBER.fullmatch(cell) else "nan" for cell in plain], float)

    @functools.cached_property
    def ticks(self) -> bool:
        """Whether it holds dates or times, or runs at a steady rate but for restarts."""
        if self.is_words:
            return 2 * sum(bool(_DATE.match(cell)) for cell in self.filled) > len(self.filled)
        changes = np.diff(self.numbers[:_ROWS])
        rows = np.flatnonzero(np.nan_to_num(changes))
        rates = changes[rows[1:]] / np.diff(rows)
        if len(rates) < 2 * ENOUGH_ROWS or not (usual := np.median(rates)):
            return False
        return bool(np.mean((rates / usual > 0.5) & (rates / usual < 2)) > 0.9)

    def rescales(self, other: "Column") -> bool:
        """Whether it holds the other's numbers, perhaps in another unit and rounded."""
        both = np.stack([self.numbers, other.numbers])
        both = both[:, np.isfinite(both).all(0)]
        if min(len(np.unique(numbers)) for numbers in both) < ENOUGH_ROWS:
            return False
        return bool(np.corrcoef(both)[0, 1] ** 2 > 1 - 1e-5)

    def follows(self, *keys: "Column") -> bool:
        """Whether the cells of `keys` determine this column's."""
        rows = set(zip(*(key.cells for key in keys), self.cells, strict=True))
        return len(rows) == len({row[:-1] for row in rows})


class Sample:
    """One pass over a table, in memory that does not grow with it.

    Attributes:
        names: the header, or the columns' numbers from 1.
        top: the first rows, whole.
        columns: by index, for all columns of a narrow table and the likely ones of a wide one.
        families: for each column, the rest of its name beside a step's number, and that number.
    """

    def __init__(self, table: Table, wanted: Sequence[str] = ()) -> None:
        rows = (row.cells for row in table.rows() if not row.is_blank)
        self.top: list[list[Any]] = []
        while len(self.top) < _TOP_ROWS and sum(map(len, self.top[2:])) < _TOP_CELLS:
            if (cells := next(rows, None)) is None:
                break
            self.top.append(cells)
        if not self.top:
            raise UsageError(f"{table.where} has {'a header and ' if table.header else ''}no rows.")
        width = len(table.header) if table.header else max(map(_used, self.top))
        self.families = [_family(name) for name in table.header or []]
        sizes = collections.Counter(family[0] for family in self.families if family)
        self.families = [f if f and sizes[f[0]] > 1 else None for f in self.families]
        named = [i for i, family in enumerate(self.families) if not family][:_MOST_NAMED]
        chosen = {plain(name) for name in wanted}
        named += [i for i, name in enumerate(table.header or []) if plain(name) in chosen]
        named += [int(name) - 1 for name in wanted if name.isdecimal()]
        watched = sorted({*named, *range(_EDGE), *range(width - _EDGE, width)} & set(range(width)))

        kept: list[list[Any]] = []
        later: dict[int, tuple[int, list[Any]]] = {}
        chance, widths = random.Random(0), collections.Counter[int]()
        self.count = 0
        for cells in itertools.chain(self.top, rows):
            self.count += 1
            widths[_used(cells)] += 1
            slot = self.count - _ROWS - 1
            if slot < _ROWS or (slot := chance.randrange(slot + 1)) < _ROWS:
                part = [cells[index] if index < len(cells) else "" for index in watched]
                if slot < 0:
                    kept.append(part)
                else:
                    later[slot] = self.count, part
        kept += [part for _, part in sorted(later.values(), key=lambda entry: entry[0])]
        self.is_ragged, self.usual_width = len(widths) > 1, widths.most_common(1)[0][0]
        self.names = table.header or [str(number + 1) for number in range(max(widths))]
        self.families = self.families or [None] * len(self.names)
        self.columns = dict(zip(watched, map(Column, zip(*kept, strict=True)), strict=True))

    def __getitem__(self, index: int) -> Column:
        return self.columns.get(index) or Column(self.top_cells(index))

    def top_cells(self, index: int) -> list[Any]:
        return [cells[index] for cells in self.top if index < len(cells)]


def is_channel_name(name: str) -> bool:
    return re.search(_CHANNEL_WORD, plain(name)) is not None


def _used(cells: list[Any]) -> int:
    """The number of cells before any empty ones at the end."""
    size = len(cells)
    while size and isinstance(cells[size - 1], str) and not cells[size - 1].strip():
        size -= 1
    return size


def _family(name: str) -> tuple[str, float] | None:
    """`ax_12` is step 12 of `ax_#`, and `ch2_t12` of `ch2_t#`. `3x4`, a pixel, is one of `#x#`."""
    name = plain(name)
    numbers = list(re.finditer(r"\d+(?:\.\d+)?", name))
    if len(numbers) > 1 and (channel := re.search(_CHANNEL_WORD, name)):
        numbers = [number for number in numbers if number.start() not in range(*channel.span())]
    if len(numbers) == 1:
        return f"{name[: numbers[0].start()]}#{name[numbers[0].end() :]}", float(numbers[0][0])
    return (re.sub(r"\d+", "#", name), 0) if numbers else None
