"""What every reader and generator provides."""

import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SPLITS = ("train", "val", "test")
CLASSIFICATION, PER_TOKEN, LANGUAGE = "classification", "per_token", "language"
UNSCORED = -1  # The label of a token that does not count.


class Example(NamedTuple):
    """`sequences` holds one array, or two: a pair, or tokens and their labels.

    `split` is None where none is given. Examples of one `group` are held out together.
    """

    sequences: tuple[np.ndarray, ...]
    label: int
    split: str | None
    group: str | None = None


@dataclasses.dataclass(frozen=True)
class Layout:
    """What a source's examples look like.

    Attributes:
        origin: where they come from, as reports print it.
        kind: `text` (UTF-8 bytes), `tokens` (whole numbers), `pixels` (bytes) or `series`.
        length: the length to which they are cut or padded.
        label_names: each class's name.
        vocab_size: for text and tokens.
        channels: for pixels and series.
        symbols: each token's name, if they have names.
        paired: each example is two sequences.
        notes: what the user should know about how the files were read.
        objective: what a model must predict; one label (`classification`), a stored label for
            each token (`per_token`), or each token of a text from those before it (`language`).
        differences: how many orders of differences a model gets beside each channel.
        packed: a row of a language also marks where its documents begin.
        facts: for the user's own data, what was understood, by topic.
        columns: for the user's own table, which columns played which part.
    """

    origin: str
    kind: str
    length: int
    label_names: tuple[str, ...]
    vocab_size: int | None = None
    channels: int = 1
    symbols: tuple[str, ...] = ()
    paired: bool = False
    notes: tuple[str, ...] = ()
    objective: str = CLASSIFICATION
    differences: int = 0
    packed: bool = False
    facts: dict[str, str] = dataclasses.field(default_factory=dict, compare=False)
    columns: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False)

    @property
    def num_classes(self) -> int:
        """A language's tokens need no names."""
        return len(self.label_names) or self.vocab_size or 0

    @property
    def dtype(self) -> np.dtype:
        if self.kind == "series":
            return np.dtype("<f4")
        if self.objective == PER_TOKEN:
            return np.dtype("<i2")
        if self.objective == LANGUAGE and 256 < (self.vocab_size or 0) <= 2**16:
            return np.dtype("<u2")
        return np.dtype("u1" if (self.vocab_size or 0) <= 256 else "<i4")

    @property
    def has_two_sequences(self) -> bool:
        """Whether a row holds a pair, or tokens and their labels or marks."""
        return self.paired or self.packed or self.objective == PER_TOKEN

    @property
    def row_shape(self) -> tuple[int, ...]:
        tail = () if self.vocab_size else (self.channels,)
        return (*((2,) if self.has_two_sequences else ()), self.length, *tail)

    def inputs(self, count: int) -> tuple[tuple[int, ...], Any]:
        """The shape and dtype of a model's inputs for so many examples."""
        shape = self.row_shape if self.objective == CLASSIFICATION else (self.length,)
        if self.vocab_size:
            return (count, *shape), np.int32
        return (count, *shape[:-1], self.channels * (1 + self.differences)), np.float32

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Layout":
        values: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()
        }
        return cls(**values)


class Source(NamedTuple):
    """Examples that have been found but not read.

    Attributes:
        paths: the files and folders whose change makes a cached copy stale.
        settings: everything else that does.
        read: parses or generates them.
    """

    paths: list[Path]
    settings: Any
    read: Callable[[], tuple[Layout, Iterable[Example]]]


def numbered(count: int) -> tuple[str, ...]:
    return tuple(str(number) for number in range(count))


def pack(sequences: tuple[np.ndarray, ...], layout: Layout) -> tuple[np.ndarray, list[int]]:
    """One example as a row, cut or padded with zeros, and its sequences' lengths before that."""
    row = np.zeros(layout.row_shape, layout.dtype)
    for slot, sequence in zip(
        row if layout.has_two_sequences else row[None], sequences, strict=True
    ):
        kept = sequence[: layout.length]
        slot[: len(kept)] = kept.reshape(len(kept), *slot.shape[1:])
    return row, [len(sequence) for sequence in sequences]
