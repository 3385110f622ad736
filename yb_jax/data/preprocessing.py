"""From raw examples to a model's inputs. A run stores this, so that predictions repeat it."""

import dataclasses
import unicodedata
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np

from yb_jax.console import log_once
from yb_jax.data.config import DataConfig
from yb_jax.data.source import LANGUAGE, PER_STEP, PER_TOKEN, UNSCORED, Layout, pack
from yb_jax.errors import UsageError

_ROWS_AT_ONCE = 256
_ROWS_FOR_STATISTICS = 10_000


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """Cuts or pads to one length, standardises numbers, permutes tokens and builds the mask.

    The length is fixed, never the batch's longest, so no example affects another's prediction.
    """

    layout: Layout
    mean: tuple[float, ...] = ()
    deviation: tuple[float, ...] = ()
    permutation: tuple[int, ...] = ()
    mask_padding: bool = True
    difference_scales: tuple[float, ...] = ()

    @property
    def label_names(self) -> tuple[str, ...]:
        return self.layout.label_names

    def __call__(self, examples: Sequence[Any]) -> tuple[np.ndarray, np.ndarray | None]:
        """The model's `(inputs, mask)` for texts, series or token lists, or pairs of them."""
        return self.prepare(*self.pack(examples))

    def pack(
        self, examples: Sequence[Any], places: Sequence[str] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Raw examples as stored rows, with their lengths. Errors name an example by `places`."""
        if (
            isinstance(examples, str | bytes)
            or not isinstance(examples, Sized)
            or not len(examples)
        ):
            raise UsageError("Pass a list of one or more examples, such as [text].")
        rows = np.zeros((len(examples), *self.layout.row_shape), self.layout.dtype)
        lengths = np.zeros((len(examples), 1 + self.layout.has_two_sequences), np.int64)
        for index, example in enumerate(examples):
            try:
                if self.layout.paired and (
                    isinstance(example, str) or not isinstance(example, Sized) or len(example) != 2
                ):
                    raise UsageError("this model takes pairs.")
                parts = example if self.layout.paired else [example]
                sequences = tuple(encode(part, self.layout) for part in parts)
                if self.layout.objective == PER_TOKEN:
                    sequences += (np.full(len(sequences[0]), UNSCORED),)
                elif unknown := self.layout.label_channels:
                    sequences = (np.c_[sequences[0], np.zeros((len(sequences[0]), unknown))],)
                elif self.layout.packed:
                    sequences += (np.zeros(len(sequences[0])),)
            except UsageError as error:
                place = places[index] if places else f"Example {index + 1}"
                raise UsageError(f"{place}: {error}") from None
            rows[index], lengths[index] = pack(sequences, self.layout)
        report_truncation(
            int((lengths > self.layout.length).sum()), lengths.size, self.layout.length
        )
        return rows, lengths

    def prepare(
        self, rows: np.ndarray, lengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The model's `(inputs, mask)` for stored rows."""
        if self.layout.objective == PER_TOKEN:
            return rows[:, 0].astype(np.int32), None
        if self.layout.objective == LANGUAGE:  # A causal model needs no mask on a padded end.
            # One more token than the vocabulary has stands before a window, and a packed document.
            start, tokens = self.layout.num_classes, rows[:, 0] if self.layout.packed else rows
            inputs = np.pad(
                tokens[:, :-1].astype(np.int32), [(0, 0), (1, 0)], constant_values=start
            )
            return np.where(rows[:, 1], start, inputs) if self.layout.packed else inputs, None
        real = np.arange(self.layout.length) < lengths[..., None]
        real = real if self.layout.paired else real[:, 0]
        if self.layout.objective == PER_STEP:
            rows = np.where(real[..., None], rows[..., : self.layout.channels], 0)
            rows = rows[..., 0] if self.layout.vocab_size else rows
        if self.layout.vocab_size:
            inputs = rows.astype(np.int32)
        else:
            scaled = (rows - np.array(self.mean)) / np.array(self.deviation)
            inputs = np.where(real[..., None], scaled, 0)
            if self.difference_scales:
                changes = _differences(inputs, real, self.layout.differences)
                inputs = np.concatenate([inputs, changes / np.array(self.difference_scales)], -1)
            inputs = inputs.astype(np.float32)
        if self.permutation:
            order = np.array(self.permutation)
            inputs, real = inputs.take(order, real.ndim - 1), real.take(order, -1)
        return inputs, real if self.mask_padding else None

    def token_labels(self, rows: np.ndarray, real: np.ndarray) -> np.ndarray:
        """The label of each `real` token of stored rows, for an objective that has them."""
        if self.layout.is_numeric:
            return np.where(real[..., None], rows[..., self.layout.channels :], np.nan)
        labels = rows[:, 1] if self.layout.objective == PER_TOKEN else rows
        labels = rows[..., -1] if self.layout.objective == PER_STEP else labels
        labels = rows[:, 0] if self.layout.packed else labels
        return np.where(real, labels.astype(np.int32), UNSCORED)

    def standard_targets(self, targets: np.ndarray) -> np.ndarray:
        mean, scale = np.array(self.layout.target_mean), np.array(self.layout.target_scale)
        return ((targets - mean) / scale).astype(np.float32)

    def in_units(self, standard: np.ndarray) -> np.ndarray:
        """The inverse of `standard_targets`."""
        return standard * np.array(self.layout.target_scale) + np.array(self.layout.target_mean)

    def at_length(self, length: int) -> "Preprocessing":
        if self.permutation and length != self.layout.length:
            raise UsageError(
                f"This run permutes {self.layout.length} tokens, so its length is fixed."
            )
        return dataclasses.replace(self, layout=dataclasses.replace(self.layout, length=length))

    @classmethod
    def fit(
        cls,
        config: DataConfig,
        layout: Layout,
        rows: np.ndarray,
        lengths: np.ndarray,
        train: np.ndarray,
    ) -> "Preprocessing":
        """Takes its statistics from the training rows `train` alone."""
        mean, deviation = np.zeros(0), np.ones(0)
        if not layout.vocab_size and config.standardize:
            found = _statistics(rows, lengths, train[:_ROWS_FOR_STATISTICS])
            mean, deviation = (values[: layout.channels] for values in found)
        elif not layout.vocab_size:
            mean = np.zeros(layout.channels)
            deviation = np.full(layout.channels, 255.0 if layout.kind == "pixels" else 1.0)
        order = _permutation(config.permutation, layout.length, config.data_seed)
        means, deviations = tuple(mean.tolist()), tuple(deviation.tolist())
        scales: Any = np.zeros(0)
        if config.differences and not layout.vocab_size:
            layout = dataclasses.replace(layout, differences=config.differences)
            some = train[:_ROWS_AT_ONCE]
            real = np.arange(layout.length) < lengths[some]
            changes = _differences(
                (rows[some][..., : layout.channels] - mean) / deviation, real, config.differences
            )
            scales = np.sqrt(np.square(changes[real]).mean(0))
        scales = tuple(np.where(scales > 0, scales, 1.0).tolist())
        return cls(layout, means, deviations, tuple(order.tolist()), config.mask_padding, scales)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Preprocessing":
        layout = Layout.from_json(fields["layout"])
        mean, deviation, order = (tuple(fields[k]) for k in ("mean", "deviation", "permutation"))
        return cls(
            layout,
            mean,
            deviation,
            order,
            fields["mask_padding"],
            tuple(fields.get("difference_scales", ())),
        )


def encode_text(text: str) -> np.ndarray:
    """`text_bytes` without the white space around the text."""
    return text_bytes(text.strip())


def text_bytes(text: str) -> np.ndarray:
    """UTF-8 bytes, the same whichever system's line ends and accents the text was saved with."""
    text = unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))
    return np.frombuffer(text.encode(errors="replace"), np.uint8)


def encode(example: Any, layout: Layout) -> np.ndarray:
    """One raw sequence as an array that fits the layout."""
    if layout.kind == "text":
        if not isinstance(example, str):
            raise UsageError("this model takes text.")
        return text_bytes(example) if layout.objective == LANGUAGE else encode_text(example)
    if isinstance(example, str) and layout.symbols:
        return encode_symbols(example, layout.symbols)
    try:
        values = np.asarray(example, np.float64)
    except (ValueError, TypeError):
        raise UsageError("this model takes numbers.") from None
    channels = values.shape[-1] if values.ndim == 2 else 1
    if values.ndim not in (1, 2) or channels != layout.channels:
        raise UsageError(f"expected shape (length, {layout.channels}), not {values.shape}.")
    if not (np.abs(values) <= np.finfo(np.float32).max).all():
        raise UsageError("a value is NaN or too large.")
    limit = layout.vocab_size or (256 if layout.kind == "pixels" else None)
    if limit and ((values < 0) | (values >= limit) | (values % 1 != 0)).any():
        raise UsageError(f"this model takes whole numbers from 0 to {limit - 1}.")
    return values.astype(layout.dtype)


def encode_symbols(text: str, symbols: tuple[str, ...]) -> np.ndarray:
    """Token numbers for space-separated symbols. Parentheses only group, and are dropped."""
    numbers = {symbol: number for number, symbol in enumerate(symbols)}
    words = text.replace("(", " ").replace(")", " ").replace("]", " ] ").split()
    try:
        return np.array([numbers[word] for word in words], np.uint8)
    except KeyError as error:
        raise UsageError(f"{error} is none of the symbols {' '.join(symbols)}.") from None


def report_truncation(count: int, total: int, length: int) -> None:
    if count:
        log_once(f"{count:,} of {total:,} sequences are truncated to {length:,} tokens.")


def _statistics(
    rows: np.ndarray, lengths: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's mean and deviation over real tokens, a few rows at a time."""
    origin = rows[chosen[0]][0].astype(np.float64)  # Keeps the squares small for offset data.
    count, total, squares = 0, np.zeros_like(origin), np.zeros_like(origin)
    at_once = max(1, min(_ROWS_AT_ONCE, 2**18 // rows[0].size))
    for start in range(0, len(chosen), at_once):
        some = chosen[start : start + at_once]
        values = rows[some][np.arange(len(rows[0])) < lengths[some]] - origin
        count += len(values)
        total += values.sum(0)
        squares += np.square(values).sum(0)
    deviation = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
    return origin + total / count, np.where(deviation > 0, deviation, 1.0)


def _differences(values: np.ndarray, real: np.ndarray, orders: int) -> np.ndarray:
    """Each order's channels in turn. They are zero where they would reach beyond a series."""
    found = []
    for order in range(1, orders + 1):
        values = np.diff(values, axis=1, prepend=0)
        found.append(np.where((real & (np.arange(real.shape[1]) >= order))[..., None], values, 0))
    return np.concatenate(found, axis=-1)


def _permutation(name: str, length: int, seed: int) -> np.ndarray:
    if name == "random":
        return np.random.RandomState(seed).permutation(length)
    if name == "bit_reversal":
        bits = (length - 1).bit_length()
        order = np.array([int(f"{index:0{bits}b}"[::-1], 2) for index in range(2**bits)])
        return order[order < length]
    return np.zeros(0, int)
