"""The outcome of guessing."""

import dataclasses

from yb_jax.data.own.request import Schema
from yb_jax.data.own.table import Table

DROPPED = "--drop_columns"


@dataclasses.dataclass
class Roles:
    """Columns by their index.

    Attributes:
        inputs: step by step, and within a step channel by channel.
        whole: each input holds a whole text or a whole channel, and not one value.
        series, step: for a table with a row for each step.
        clock: `step`, or another column that tells the time; or a date and a time of day.
        subjects: columns such as `device`, whose values are recordings of their own.
        label_cells: a sample of the labels that are numbers.
        is_recording: each row is a step, even if no column names a series.
        more_labels: further targets, beside `label`.
        ids: columns that a prediction carries through.
        usual_width: how many cells most rows fill.
        left_out: why each other column is not used.
        settled: the inputs are those of the training file, and nothing is left to guess.
    """

    names: list[str]
    label: int | None
    split: int | None
    group: int | None
    inputs: list[int] = dataclasses.field(default_factory=list)
    kind: str = "series"
    whole: bool = False
    channels: int = 1
    series: list[int] = dataclasses.field(default_factory=list)
    step: int | None = None
    ids: list[int] = dataclasses.field(default_factory=list)
    left_out: dict[int, str] = dataclasses.field(default_factory=dict)
    likely_labels: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    settled: bool = False
    usual_width: int = 0
    is_recording: bool = False
    more_labels: list[int] = dataclasses.field(default_factory=list)
    clock: list[int] = dataclasses.field(default_factory=list)
    subjects: list[int] = dataclasses.field(default_factory=list)
    label_cells: list[str] = dataclasses.field(default_factory=list)

    @property
    def has_step_rows(self) -> bool:
        return self.is_recording or bool(self.series)

    @property
    def labels(self) -> list[int]:
        return [] if self.label is None else [self.label, *self.more_labels]

    def name(self, index: int) -> str:
        """A column with no name goes by its number, marked since others may be named 0, 1, 2."""
        return self.names[index].strip() or f"#{index + 1}"

    def schema(self, table: Table, decimal_mark: str) -> Schema:
        return Schema(
            table.header is not None,
            len(self.names),
            [self.name(index) for index in self.inputs],
            self.inputs,
            "" if self.label is None else self.name(self.label),
            self.label or 0,
            self.channels,
            [self.name(index) for index in self.series],
            "" if self.step is None else self.name(self.step),
            more_labels=[self.name(index) for index in self.more_labels],
            decimal_mark=decimal_mark,
            delimiter=table.delimiter,
        )
