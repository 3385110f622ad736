"""What every reader and generator provides."""

import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SPLITS = ("train", "val", "test")
CLASSIFICATION, PER_TOKEN, LANGUAGE = "classification", "per_token", "language"
PER_STEP = "per_step"
UNSCORED = -1  # The label of a token that does not count.


class Example(NamedTuple):
    """`sequences` holds one array, or two: a pair, or tokens and their labels.

    `split` is None where none is given. Examples of one `group` are held out together. A
    `label` that is a quantity is a tuple of numbers. Labels at each step are the last channels of
    the one sequence, whose first `overlap` steps are the last of the example before.
    """

    sequences: tuple[np.ndarray, ...]
    label: Any
    split: str | None
    group: str | None = None
    overlap: int = 0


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
            each token (`per_token`) or each step of the user's series (`per_step`), or each token
            of a text from those before it (`language`).
        differences: how many orders of differences a model gets beside each channel.
        packed: a row of a language also marks where its documents begin.
        facts: for the user's own data, what was understood, by topic.
        columns: for the user's own table, which columns played which part.
        is_numeric: the labels are quantities, which `label_names` names.
        target_mean, target_scale: standardise those, once fitted to a training split.
        lanes: how many `windows` are open at a time, for labels at each step.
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
    is_numeric: bool = False
    target_mean: tuple[float, ...] = ()
    target_scale: tuple[float, ...] = ()
    lanes: int = 1

    @property
    def hop(self) -> int:
        return -(-self.length // self.lanes)

    def windows(self, steps: int, hop: int = 0) -> list[tuple[int, int]]:
        """The one rule for a long series: each window's start, and its steps of context.

        A step is answered by the first window that holds it. So its context is as long as in
        training, and nearly never shorter.
        """
        hop = hop or self.hop
        starts = range(0, max(steps - self.length, 0) + hop, hop)
        return [(start, self.length - hop if start else 0) for start in starts]

    @property
    def label_channels(self) -> int:
        """How many of a stored row's last channels are labels."""
        return (len(self.label_names) if self.is_numeric else 1) * (self.objective == PER_STEP)

    @property
    def num_classes(self) -> int:
        """A language's tokens need no names."""
        return len(self.label_names) or self.vocab_size or 0

    @property
    def dtype(self) -> np.dtype:
        if self.kind == "series" or self.objective == PER_STEP:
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
        if self.objective == PER_STEP:
            return self.length, self.channels + self.label_channels
        tail = () if self.vocab_size else (self.channels,)
        return (*((2,) if self.has_two_sequences else ()), self.length, *tail)

    def inputs(self, count: int) -> tuple[tuple[int, ...], Any]:
        """The shape and dtype of a model's inputs for so many examples."""
        shape = self.row_shape if self.objective == CLASSIFICATION else (self.length,)
        if self.vocab_size:
            return (count, *shape), np.int32
        steps = shape[:-1] if self.objective == CLASSIFICATION else shape
        return (count, *steps, self.channels * (1 + self.differences)), np.float32

    def labels(self, count: int) -> tuple[tuple[int, ...], Any]:
        """Likewise of their labels."""
        shape = (count,) if self.objective == CLASSIFICATION else (count, self.length)
        return ((*shape, self.num_classes), np.float32) if self.is_numeric else (shape, np.int32)

    def leaving_out(self, what: str, why: str = "") -> "Layout":
        """A copy that accounts for this too. With a reason, it is also a note."""
        listed = "; ".join(filter(None, [self.facts.get("left out"), what]))
        notes = (*self.notes, f"Leaving out {what}: {why}.") if why else self.notes
        return dataclasses.replace(self, facts=self.facts | {"left out": listed}, notes=notes)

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
