"""The settings that decide what data a run sees."""

import dataclasses
import enum
import math
import numbers
import os
from typing import Any, cast

import numpy as np

from yb_jax.errors import UsageError, require_choice

MAX_LENGTH = 65_536
MAX_CLASSES = 10_000
MAX_VOCABULARY = 2**20
MAX_FILE_BYTES = 4 * 2**30
MAX_ARRAY_BYTES = 64 * 2**30
TABLE_OPTIONS = ("text_column", "split_column", "header", "delimiter", "quoting", "sheet")
_TOKEN_DTYPES = ("uint8", "uint16", "uint32", "uint64", "int16", "int32", "int64")
_ACCEPTED: dict[Any, Any] = {
    bool: bool | np.bool_,
    int: numbers.Integral,
    float: numbers.Real,
    str: str | os.PathLike,
}


class Role(enum.Flag):
    """What else than its own code must know of a setting.

    Attributes:
        FREE: it cannot change a result, so a resumed run may change it.
        NAME: it says which run this is, so no recipe sets it.
        SIZE: what tuning chose holds for one value of it, as for every setting of the data.
        AXIS: tuning may vary it. None changes the data, the size or the length of a trial.
        BLOCK: it concerns the blocks, which the control `linear` lacks.
        WEIGHTS: trained weights hold for one value of it, so `--init_from` keeps it.
    """

    NONE = 0
    FREE = enum.auto()
    NAME = enum.auto()
    SIZE = enum.auto()
    AXIS = enum.auto()
    BLOCK = enum.auto()
    WEIGHTS = enum.auto()


def setting(default: Any, doc: str, *choices: str, role: Role = Role.NONE) -> Any:
    """A field of a config, which is also a flag and a key of a recipe."""
    metadata = {"doc": doc, "choices": choices, "role": role}
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Each value takes the type of its default. No number is negative."""

    def __post_init__(self) -> None:
        for field in (field for field in dataclasses.fields(self) if field.type in _ACCEPTED):
            name, value, kind = field.name, getattr(self, field.name), cast(type, field.type)
            if name.endswith("_column") and isinstance(value, numbers.Integral):
                value = str(value)
            if not isinstance(value, _ACCEPTED[kind]) or (type(value) is bool and kind is not bool):
                raise UsageError(f"{name} must be of type {kind.__name__}, not {value!r}.")
            if kind in (int, float) and not 0 <= value < math.inf:
                raise UsageError(f"{name} must be finite and not negative, not {value}.")
            if choices := field.metadata["choices"]:
                require_choice(name, value, choices)
            object.__setattr__(self, name, kind(value))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions(Settings):
    """How to read a user's own file. The defaults work it out, or say which flag they need."""

    label_column: str = setting(
        "", "The labels' column or key, by name or from 1; for numbers, several."
    )
    text_column: str = setting("", "The input's column or key, or several with commas.")
    split_column: str = setting("", "The column or key that says train, val or test.")
    kind: str = setting("auto", "What an example is.", "auto", "text", "series", "tokens")
    header: str = setting("auto", "Whether a table has a header row.", "auto", "yes", "no")
    delimiter: str = setting("", "A table's delimiter: one character, 'tab' or 'space'.")
    quoting: str = setting("auto", "Whether quotes enclose fields.", "auto", "standard", "none")
    decimal: str = setting("auto", "The decimal mark.", "auto", "point", "comma")
    encoding: str = setting("", "The file's encoding, such as cp1251.")
    channels_first: bool = setting(False, "Arrays are (examples, channels, length).")
    drop_columns: str = setting("", "Columns to leave out, separated by commas.")
    group_column: str = setting("", "A column, such as a subject, whose groups stay in one split.")
    series_column: str = setting("", "With a row for each step: the column(s) that name a series.")
    step_column: str = setting("", "With a row for each step: the column that orders them.")
    channels: int = setting(0, "Cut a row's values into this many channels; 0 goes by the names.")
    interleaved: bool = setting(False, "With --channels: a row gives all channels step by step.")
    file_column: str = setting("", "In a table of labels: the column that names each WAV file.")
    sheet: str = setting("", "The sheet of an Excel file that has several tables.")
    fill_gaps: str = setting(
        "no", "How to fill gaps in a series.", "no", "linear", "previous", "zero"
    )
    target: str = setting("auto", "What a label is.", "auto", "class", "number")
    as_is: bool = setting(False, "Allow labels spelled alike, and steps that reveal the label.")
    window: int = setting(0, "A row is a step of a recording; cut it into examples of so many.")
    stride: int = setting(0, "With --window: the steps between training windows; 0 for a window.")
    features: str = setting(
        "mel", "What a model gets of a WAV file.", "mel", "raw", role=Role.WEIGHTS
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stride > self.window:
            raise UsageError("--stride needs a --window that is at least as long. Change one.")
        if self.window > MAX_LENGTH:
            raise UsageError(f"window is {self.window:,}; the limit is {MAX_LENGTH:,}.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class DataConfig(ReadOptions):
    """A source of examples, and how they are split and prepared."""

    source: str = setting("file", "The reader or generator; 'file' reads --data.")
    data: str = setting("", "Your own file or folder, or tfds:NAME.", role=Role.FREE)
    data_dir: str = setting("", "Where a task's archives or folders are.", role=Role.FREE)
    data_seed: int = setting(0, "Seeds generated data, splits and the permutation.")
    length: int = setting(0, "Cut or pad to this many tokens; 0 follows the data.")
    train_size: int = setting(0, "Use at most this many training examples; 0 for all.")
    val_size: int = setting(0, "Validation examples; 0 for those given, or else a tenth.")
    test_size: int = setting(0, "Use at most this many test examples; 0 for all.")
    permutation: str = setting(
        "none", "Reorders the tokens.", "none", "random", "bit_reversal", role=Role.WEIGHTS
    )
    standardize: bool = setting(
        True, "Standardise numbers; if not, only divide pixels by 255.", role=Role.WEIGHTS
    )
    mask_padding: bool = setting(True, "Hide padding from the mixers and the pooling.")
    split_apart: bool = setting(True, "Shuffle the other splits without regard to the test set.")
    keep_repeats: bool = setting(False, "Also score held-out examples that training has too.")
    look_ahead: bool = setting(False, "Let the label at a step depend on later steps.")
    differences: int = setting(
        0, "Add a series' differences up to this order as channels.", role=Role.WEIGHTS
    )
    num_items: int = setting(0, "Pairs in mqar, or tokens to copy; 0 for the published number.")
    num_symbols: int = setting(0, "The vocabulary of mqar or selective_copy; 0 likewise.")
    ignore_share: float = setting(0.8, "The share of flip_flop's instructions that are ignored.")
    start_token: bool = setting(False, "Begin each word of a group with a symbol of its own.")
    pack: bool = setting(False, "For text_lm: keep the documents within a window apart.")
    vocab_size: int = setting(0, "For a corpus of token ids; 0 for one more than the largest.")
    token_dtype: str = setting("", "How a .bin file stores its token ids. Default: uint16.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("data_seed", "length", "train_size", "val_size", "test_size"):
            if getattr(self, name) >= 2**31:
                raise UsageError(f"{name} must be from 0 to 2**31 - 1, not {getattr(self, name)}.")
        if self.token_dtype:
            require_choice("token_dtype", self.token_dtype, _TOKEN_DTYPES)
        if self.vocab_size and not 2 <= self.vocab_size <= MAX_VOCABULARY:
            raise UsageError(
                f"vocab_size must be from 2 to {MAX_VOCABULARY:,}, not {self.vocab_size}."
            )
        if not 0 <= self.differences <= 3:
            raise UsageError(f"differences must be from 0 to 3, not {self.differences}.")
        if self.length > MAX_LENGTH:
            raise UsageError(f"length is {self.length:,}; the limit is {MAX_LENGTH:,}.")
