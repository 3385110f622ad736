"""A source's examples, split and ready to batch."""

import dataclasses
import functools
import hashlib
from typing import Any

import numpy as np

from yb_jax.console import log_once
from yb_jax.data.augmentation import warped
from yb_jax.data.cache import cached
from yb_jax.data.config import DataConfig
from yb_jax.data.preprocessing import Preprocessing, report_truncation
from yb_jax.data.registry import provider
from yb_jax.data.source import CLASSIFICATION, LANGUAGE, UNSCORED
from yb_jax.data.splits import find_repeats, split_rows
from yb_jax.errors import UsageError

_ROWS_AT_ONCE = 4096


@dataclasses.dataclass(frozen=True)
class Examples:
    """The chosen ones among stored rows, which are read and prepared only when asked for."""

    preprocessing: Preprocessing
    rows: Any  # An array, or `Windows`.
    lengths: np.ndarray
    all_labels: np.ndarray
    chosen: np.ndarray
    contents: Any = None  # See `Corpus`.
    context: Any = None  # For each stored row, its first steps that the row before has scored.

    def __len__(self) -> int:
        return len(self.chosen)

    @property
    def labels(self) -> np.ndarray:
        """One an example, or one a token with -1 where it is not scored.

        Quantities are standardised, have an axis for the targets, and are NaN where not scored.
        """
        return self._labels(self.chosen)

    def label_counts(self) -> np.ndarray:
        """How often each label is the right answer."""
        counts = np.zeros(self.preprocessing.layout.num_classes, np.int64)
        for start in range(0, len(self), _ROWS_AT_ONCE):
            labels = self._labels(self.chosen[start : start + _ROWS_AT_ONCE])
            counts += np.bincount(labels[labels != UNSCORED], minlength=len(counts))
        return counts

    def target_moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each standardised quantity's mean, mean square and mean size."""
        sums = np.zeros((4, self.preprocessing.layout.num_classes))
        for start in range(0, len(self), _ROWS_AT_ONCE):
            values = self._labels(self.chosen[start : start + _ROWS_AT_ONCE]).astype(float)
            values = values.reshape(-1, values.shape[-1])
            sums += np.nansum([values, values**2, abs(values), np.isfinite(values)], axis=1)
        return sums[0] / sums[3], sums[1] / sums[3], sums[2] / sums[3]

    def take(
        self, indices: np.ndarray, warp: float = 0.0, seeds: Any = None
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """`(inputs, mask, labels)`. There is no mask if no stored row is padded.

        `warp` stretches series at random, given one of `seeds` for each.
        """
        try:
            picked = self.chosen[indices]
        except IndexError:
            picked = np.zeros(())
        if picked.ndim != 1:
            raise UsageError(f"take needs a list of whole numbers below {len(self):,}.")
        rows, lengths = self.rows[picked], self.lengths[picked]
        layout = self.preprocessing.layout
        if warp and not (layout.vocab_size or layout.label_channels):
            rows = warped(rows, lengths, warp, seeds)
        inputs, mask = self.preprocessing.prepare(rows, lengths)
        return inputs, mask if self.has_padding else None, self._labels(picked)

    def _labels(self, picked: np.ndarray) -> np.ndarray:
        how, labels = self.preprocessing, self.unscaled_labels(picked)
        return how.standard_targets(labels) if how.layout.is_numeric else labels

    def unscaled_labels(self, rows: np.ndarray) -> np.ndarray:
        if self.preprocessing.layout.objective == CLASSIFICATION:
            return self.all_labels[rows]
        return self.preprocessing.token_labels(self.rows[rows], self.scored_steps(rows))

    def scored_steps(self, rows: np.ndarray) -> np.ndarray:
        places = np.arange(self.preprocessing.layout.length)
        first = 0 if self.context is None else self.context[rows, None]
        return (first <= places) & (places < self.lengths[rows, :1])

    @functools.cached_property
    def has_padding(self) -> bool:
        return bool((self.lengths < self.preprocessing.layout.length).any())


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Three disjoint splits.

    Attributes:
        fingerprint: a hash of every example, label and split.
        truncated: how many sequences were longer than the length.
    """

    train: Examples
    val: Examples
    test: Examples
    preprocessing: Preprocessing
    fingerprint: str
    truncated: int

    def prepared_by(self, how: Preprocessing) -> "Dataset":
        parts = (self.train, self.val, self.test)
        train, val, test = (dataclasses.replace(part, preprocessing=how) for part in parts)
        return dataclasses.replace(self, train=train, val=val, test=test, preprocessing=how)


def load_dataset(config: DataConfig) -> Dataset:
    """Finds, downloads or generates the data, and caches it so that the next call is quick."""
    if not isinstance(config, DataConfig):
        raise UsageError(f"load_dataset takes a Config or a DataConfig, not {config!r}.")
    corpus = cached(provider(config.source).source(config))
    layout, rows = corpus.layout, split_rows(corpus, config)
    if config.data and not config.keep_repeats and layout.objective != LANGUAGE:
        keys = corpus.contents if len(corpus.contents) else corpus.digests
        repeats, layout = find_repeats({k: keys[v] for k, v in rows.items()}, layout, "examples")
        rows |= {name: rows[name][~is_repeat] for name, is_repeat in repeats.items()}
    fingerprint, truncated = hashlib.sha256(repr(layout.label_names).encode()), 0
    for name, chosen in rows.items():
        fingerprint.update(name.encode())
        for some in np.split(chosen, range(_ROWS_AT_ONCE, len(chosen), _ROWS_AT_ONCE)):
            fingerprint.update(corpus.digests[some].astype("<u8").tobytes())
            truncated += int((corpus.lengths[some] > layout.length).sum())
    for note in layout.notes:
        log_once(note)
    used = sum(map(len, rows.values())) * corpus.lengths.shape[1]
    report_truncation(truncated, used, layout.length)
    preprocessing = Preprocessing.fit(config, layout, corpus.rows, corpus.lengths, rows["train"])
    labels = corpus.targets if layout.is_numeric else corpus.labels
    train, val, test = (
        Examples(preprocessing, corpus.rows, corpus.lengths, labels, chosen, corpus.contents)
        for chosen in rows.values()
    )
    if layout.lanes > 1 and config.window:
        ends = corpus.rows.starts + corpus.lengths[:, 0]
        context = np.r_[0, ends[:-1] - corpus.rows.starts[1:]]
        val, test = (dataclasses.replace(part, context=context) for part in (val, test))
    dataset = Dataset(train, val, test, preprocessing, fingerprint.hexdigest()[:16], truncated)
    return _with_standard_targets(dataset) if layout.is_numeric else dataset


def _with_standard_targets(dataset: Dataset) -> Dataset:
    def by(mean: np.ndarray, scale: np.ndarray) -> Dataset:
        fitted = {"target_mean": tuple(mean.tolist()), "target_scale": tuple(scale.tolist())}
        layout = dataclasses.replace(dataset.preprocessing.layout, **fitted)  # type: ignore[arg-type]
        return dataset.prepared_by(dataclasses.replace(dataset.preprocessing, layout=layout))

    first = dataset.train.unscaled_labels(dataset.train.chosen[:_ROWS_AT_ONCE])
    origin = np.nanmean(first.reshape(-1, first.shape[-1]).astype(float), 0)  # Keeps squares small.
    mean, square, _ = by(origin, np.ones_like(origin)).train.target_moments()
    scale = np.sqrt(np.maximum(square - mean**2, 0))
    return by(origin + mean, np.where(scale > 0, scale, 1.0))
