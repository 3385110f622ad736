"""Short hashes of what a run trained on, so that nothing later scores it on the same.

A labelled example is hashed whole, without its label. A recording or a corpus may be cut at
another offset next time, so stretches of its steps are hashed instead.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from yb_jax.console import log_once
from yb_jax.data.cache import Windows
from yb_jax.data.dataset import Examples
from yb_jax.data.source import CLASSIFICATION, LANGUAGE
from yb_jax.errors import UsageError

# Sorted hashes, by how many steps each one hashes and how many it stands for.
Seen = dict[tuple[int, int], np.ndarray]
_WHOLE = (0, 0)
_BITS = 128  # What a stretch could hold, so that hardly any recurs by chance.
_TEXT_STRETCH = 64
_STEPS_AT_ONCE = 2**22


def hashes_of(examples: Examples) -> Seen:
    layout = examples.preprocessing.layout
    if layout.objective == CLASSIFICATION:
        return {_WHOLE: np.unique(examples.contents[examples.chosen])}
    if layout.objective == LANGUAGE:  # A corpus is large, so a window's start stands for it.
        size = min(layout.length, _TEXT_STRETCH)
        starts = (
            _codes(_inputs(examples, rows)[:, :size]) @ _weights(size) for rows in _blocks(examples)
        )
        return {(size, layout.length): np.unique(np.concatenate(list(starts)))}
    rows: Windows = examples.rows
    starts, is_used = rows.starts[examples.chosen], np.zeros(len(rows.steps) + 1, np.int32)
    np.add.at(is_used, starts, 1)
    np.add.at(is_used, starts + np.minimum(examples.lengths[examples.chosen, 0], layout.length), -1)
    codes = _codes(rows.steps[is_used.cumsum()[:-1] > 0, : layout.channels])
    size = min(math.ceil(_BITS / math.log2(max(len(np.unique(codes)), 2))), len(codes))
    changes = np.r_[0, np.cumsum(codes[1:] != codes[:-1])]
    is_telling = 4 * (changes[size - 1 :] - changes[: len(codes) - size + 1]) >= size
    return {(size, size): np.unique(_stretches(codes, size)[is_telling])}


def merged(first: Seen, second: Seen) -> Seen:
    both = {key: np.union1d(first[key], second[key]) for key in first.keys() & second.keys()}
    return first | second | both


def unseen(examples: Examples, seen: Seen, what: str, by: str) -> Examples:
    """Without those that `by` trained on, wholly or in part."""
    if not seen:
        return examples
    if examples.preprocessing.layout.objective == CLASSIFICATION:
        known = seen.get(_WHOLE, np.zeros(0, np.uint64))
        is_seen = np.isin(examples.contents[examples.chosen], known)
    else:
        found = [rows[_hold_a_stretch(examples, rows, seen)] for rows in _blocks(examples)]
        is_seen = np.isin(examples.chosen, np.concatenate(found))
    if is_seen.all():
        raise UsageError(
            f"{by} trained on all {len(examples):,} {what}, so a score would mean nothing. Give"
            " data that it has not seen, or hold out more of it."
        )
    if is_seen.any():
        log_once(
            f"Leaving out {is_seen.sum():,} of {len(examples):,} {what}: {by} trained on them."
        )
    return dataclasses.replace(examples, chosen=examples.chosen[~is_seen])


def _hold_a_stretch(examples: Examples, rows: np.ndarray, seen: Seen) -> np.ndarray:
    """The rows are joined, since a stretch may run from one window into the next."""
    real = examples.scored_steps(rows)
    codes, marks = _codes(_inputs(examples, rows))[real], np.zeros(real.sum() + 1, np.int32)
    for (size, span), known in seen.items():
        if 0 < size <= len(codes):
            starts = np.flatnonzero(np.isin(_stretches(codes, size), known))
            np.add.at(marks, starts, 1)
            np.add.at(marks, np.minimum(starts + span, len(codes)), -1)
    covered = np.zeros_like(real)
    covered[real] = marks.cumsum()[:-1] > 0
    return np.asarray(covered.any(1))


def _blocks(examples: Examples) -> Iterator[np.ndarray]:
    count = math.ceil(len(examples) * examples.preprocessing.layout.length / _STEPS_AT_ONCE)
    yield from np.array_split(np.sort(examples.chosen), count)


def _inputs(examples: Examples, rows: np.ndarray) -> np.ndarray:
    """`(rows, length, channels)`, without labels or marks."""
    layout, stored = examples.preprocessing.layout, examples.rows[rows]
    if layout.objective == LANGUAGE:
        return np.asarray(stored[:, 0] if layout.packed else stored)[..., None]
    return np.asarray(stored[..., : layout.channels])


def _codes(steps: np.ndarray) -> np.ndarray:
    """One number for each step."""
    bits = np.ascontiguousarray(steps, "<f4").view("<u4").astype(np.uint64)
    codes = bits @ _weights(steps.shape[-1])
    return np.asarray(codes ^ codes >> 32)


def _stretches(codes: np.ndarray, size: int) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(codes, size)
    return np.asarray(np.einsum("ij,j->i", windows, _weights(size)))


def _weights(count: int) -> np.ndarray:
    """RandomState promises the same numbers in every NumPy release, as stored hashes need."""
    return np.random.RandomState(0).randint(2**63, size=count, dtype=np.uint64) * 2 + 1
