"""What a reader is asked for."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from yb_jax.data.config import ReadOptions
from yb_jax.data.own.records import Records
from yb_jax.data.own.table import Table


@dataclasses.dataclass(frozen=True)
class Schema:
    """What was understood of a training file. A run stores it, and later files are read by it.

    Attributes:
        header: whether it had one. If not, its columns are named 1, 2, 3, ...
        width: its number of columns.
        inputs, positions: the inputs' names and places, step by step and channel by channel.
        label, label_position: likewise.
        channels: how many inputs make one step.
        series, step: with a row for each step, the columns that name and order a series.
        more_labels: the names of further targets.
        is_stepwise: each step has a label.
        sample_rate: for WAV files, in place of all these.
        decimal_mark, delimiter: settle `1.250` in a later file that has the same delimiter.
        steps, label_names, sorts: from the run. It `sorts` if it was given `--step_column`.
    """

    header: bool = False
    width: int = 0
    inputs: list[str] = dataclasses.field(default_factory=list)
    positions: list[int] = dataclasses.field(default_factory=list)
    label: str = ""
    label_position: int = 0
    channels: int = 1
    series: list[str] = dataclasses.field(default_factory=list)
    step: str = ""
    steps: int = 0
    label_names: tuple[str, ...] = ()
    more_labels: list[str] = dataclasses.field(default_factory=list)
    is_stepwise: bool = False
    sample_rate: int = 0
    decimal_mark: str = ""
    delimiter: str = ""
    sorts: bool = False

    def to_json(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("steps", "label_names", "sorts")}


class Request(NamedTuple):
    """How to read one file.

    Attributes:
        labelled: the examples are to train or to score on, not to predict.
        split: the one that the file's name gives.
        label_first: the file is named as UCR's are, whose label comes first if anywhere.
        take: gets each table as it is, in place of making examples of it.
    """

    options: ReadOptions
    labelled: bool = True
    schema: Schema = Schema()
    split: str | None = None
    label_first: bool = False
    take: Callable[[Table], None] | None = None

    @property
    def needs_labels(self) -> bool:
        """A published test file often has none, and is then set aside."""
        return self.labelled and self.split != "test"

    def steps_ahead(self, series: np.ndarray) -> int:
        """How many first steps lie in a gap that a later value fills. They must not be scored."""
        if self.options.fill_gaps != "previous" or getattr(self.options, "look_ahead", False):
            return 0
        return int(np.isnan(series).argmin(0).max())

    def after(self, result: Records, split: str | None) -> "Request":
        """The request for another file of the data set, whose first file `result` holds."""
        if self.schema.inputs or not result.columns.get("inputs"):
            return self._replace(split=split)
        labels = tuple({record.label for record in result if record.label is not None})
        options = dataclasses.replace(self.options, label_column="")  # A test file may lack it.
        return Request(options, self.labelled, Schema(**result.columns, label_names=labels), split)
