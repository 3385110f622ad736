"""Tables with a row for each step: long series, and recordings."""

import functools
import itertools
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from yb_jax.data.own import clocks
from yb_jax.data.own.cells import Cells
from yb_jax.data.own.numbers import is_number
from yb_jax.data.own.records import EACH_STEP, Records, checked_series
from yb_jax.data.own.table import Row
from yb_jax.data.source import UNSCORED
from yb_jax.errors import UsageError

_ROWS_AT_ONCE = 4096


class Steps:
    """Reads a table into arrays with an entry for each row. A series is a choice among those."""

    def __init__(self, cells: Cells, result: Records) -> None:
        self._cells, self._result = cells, result
        self._roles, self._request = roles, request = cells.roles, cells.request
        # A recording's splits and groups are recordings of their own.
        apart = (roles.split, roles.group) if roles.is_recording and request.labelled else ()
        self._keys = [*roles.series, *roles.subjects, *(i for i in apart if i is not None)]
        self._series: dict[tuple[str, ...], tuple[int, tuple[Any, ...]]] = {}
        self._values, self._times, self._codes = array("f"), array("d"), array("i")
        self._owners, self._lines = array("i"), array("q")
        self._dates: list[str] = []
        self._ids: list[tuple[Any, ...]] = []
        rows = (Row(row.number, cells.fitted(row)) for row in cells.filled())
        while some := list(itertools.islice(rows, _ROWS_AT_ONCE)):
            self._read_inputs(some)
            self._read_clock(some)
            self._read_the_rest(some)

    def add(self) -> None:
        roles, request, result = self._roles, self._request, self._result
        owners, codes = np.asarray(self._owners), np.asarray(self._codes)
        members = np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])
        varied = [rows for rows in members if len(codes) and np.ptp(codes[rows])]
        if not len(result):
            is_free = request.labelled and not request.schema.steps
            stepwise = roles.is_recording or request.schema.is_stepwise or (is_free and varied)
            result.is_stepwise = result.columns["is_stepwise"] = bool(stepwise)
        if varied and not result.is_stepwise:
            other = varied[0][np.argmax(codes[varied[0]] != codes[varied[0][0]])]
            raise UsageError(
                f"{self._where(other)}: the label changes within the series, unlike in training."
                " List more columns in --series_column."
            )
        times, unlabelled = self._clock(), 0
        can_spare = roles.is_recording and (codes != UNSCORED).any()
        for (key, (_, about)), rows in zip(self._series.items(), members, strict=True):
            for part in self._in_order(rows, times):
                if can_spare and (codes[part] == UNSCORED).all():
                    unlabelled += len(part)
                else:
                    self._add_series(", ".join(key), about, part)
        if unlabelled:
            result.leave_out(f"{unlabelled:,} steps of recordings without labels")

    def _where(self, row: Any) -> str:
        return f"{self._cells.place} {self._lines[row]}"

    def _numbers(self, rows: list[Row], pick: Any) -> np.ndarray:
        try:
            return self._cells.numbers([cell or "" for r in rows for cell in pick(r.cells)], "")
        except UsageError:
            for row in rows:  # Again, slowly, to name the row.
                where = f"{self._cells.place} {row.number}"
                self._cells.numbers([cell or "" for cell in pick(row.cells)], where)
            raise

    def _read_inputs(self, rows: list[Row]) -> None:
        with np.errstate(over="ignore"):
            self._values.frombytes(self._numbers(rows, self._cells.inputs).astype("f").tobytes())

    def _read_clock(self, rows: list[Row]) -> None:
        if not (clock := self._roles.clock):
            return
        if self._times or (not self._dates and is_number(rows[0].cells[clock[0]] or "")):
            self._times.frombytes(self._numbers(rows, lambda cells: [cells[clock[0]]]).tobytes())
        else:
            self._dates += (" ".join(row.cells[i] or "" for i in clock) for row in rows)

    def _read_the_rest(self, rows: list[Row]) -> None:
        cells, roles, result = self._cells, self._roles, self._result
        carried = [*roles.ids, *([] if roles.step is None else [roles.step])]
        label_of = functools.cache(lambda labels: cells.label(labels, cells.table.where))
        self._lines.extend(row.number for row in rows)
        for number, row in rows:
            if (key := tuple(str(row[i]).strip() for i in self._keys)) not in self._series:
                self._series[key] = len(self._series), cells.about(row, f"{cells.place} {number}")
            self._owners.append(self._series[key][0])
            if self._request.labelled:
                label = label_of(tuple(str(row[i] or "") for i in roles.labels))
                self._codes.append(result.code_of(label, cells.place, number))
            elif self._request.schema.is_stepwise:
                self._ids.append((cells.table.where, number, *(row[i] or "" for i in carried)))

    @property
    def _sorts(self) -> bool:
        """A recording's clock that was only guessed is checked, and never sorted by."""
        named = self._request.options.step_column or self._request.schema.sorts
        return bool(named) or not self._roles.is_recording

    def _clock(self) -> np.ndarray | None:
        if not self._roles.clock:
            return None
        times, *others = clocks.readings(self._dates) if self._dates else [np.asarray(self._times)]
        name = self._roles.name(self._roles.clock[0])
        if np.isnan(times).any():
            raise UsageError(
                f"{self._where(np.isnan(times).argmax())}: {name!r} is no number, date or time like"
                f" the others. Mend it, or to keep the file's order set --drop_columns={name}."
            )
        is_ambiguous = any((np.diff(other[np.argsort(times)]) < 0).any() for other in others)
        if self._sorts and is_ambiguous and (np.diff(times) < 0).any():
            raise UsageError(
                f"{self._where(0)}: {self._dates[0]!r} may give the day or the month first, and"
                " that decides the order. Write the year first, as in 2024-02-01."
            )
        return times

    def _in_order(self, rows: np.ndarray, clock: np.ndarray | None) -> Iterator[np.ndarray]:
        """One series' rows, or each of the recordings among them."""
        if clock is None:  # A subject who comes back after another's rows has paused.
            yield from np.split(rows, clocks.breaks(rows) if self._roles.subjects else [])
            return
        times = clock[rows]
        if self._sorts:
            order = np.argsort(times, kind="stable")
            # A coarse clock stands still for a few rows. One that comes back names a step twice.
            is_coarse = self._roles.is_recording and (np.diff(times) >= 0).all()
            if len(twice := np.flatnonzero(np.diff(times[order]) == 0)) and not is_coarse:
                raise UsageError(
                    f"{self._where(rows[order[twice[0] + 1]])}: the series has one step twice. List"
                    " the columns that tell its parts apart in --series_column, or give each"
                    " channel a column of its own."
                )
            yield rows[order]
            return
        if clocks.runs_backwards(times):
            rows, times = rows[::-1], times[::-1]
        if len(back := np.flatnonzero(np.diff(times) < 0)) > max(1, len(rows) / 8):
            name = self._roles.name(self._roles.clock[0])
            raise UsageError(
                f"{self._where(rows[back[0] + 1])}: {name!r} goes back, as it does {len(back):,}"
                f" times. To sort by it, set --step_column={name}. If several sources alternate,"
                " set --series_column. If it is no clock, list the inputs with --text_column."
            )
        yield from np.split(rows, clocks.breaks(times))

    def _add_series(self, name: str, about: tuple[Any, ...], rows: np.ndarray) -> None:
        request, result, first = self._request, self._result, rows.min()
        values = np.asarray(self._values).reshape(-1, self._roles.channels)[rows]
        content = checked_series(
            values[:, 0] if values.shape[1] == 1 else values,
            self._where(first),
            request.options.fill_gaps,
            value_at=lambda step: f"{self._where(rows[step])}: a value",
        )
        label, split, group, *ids = about
        if result.is_stepwise and request.labelled:
            codes = np.asarray(self._codes)[rows]
            codes[: request.steps_ahead(values)] = UNSCORED
            label = EACH_STEP if (codes != UNSCORED).any() else None
            if request.needs_labels and not label:
                raise UsageError(
                    f"{self._where(first)}: no step has a label. Add them, or remove the series."
                )
            content = np.c_[content, codes[: len(content)]]
            if self._roles.is_recording:
                group = group or f"{self._cells.table.where} {name}"
        elif result.is_stepwise:
            result.step_rows.append([self._ids[row] for row in rows])
        result.add(self._cells.place, self._lines[first], content, label, split, group, *ids)
