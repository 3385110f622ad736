"""Recordings as examples. No step lies in two splits."""

import collections
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from yb_jax.data.config import DataConfig
from yb_jax.data.source import SPLITS, UNSCORED, Example, Layout
from yb_jax.errors import UsageError

_HELD_OUT = 10  # One part in this many, for each split that is not given.


class Recording(NamedTuple):
    """`steps` has its labels in its last channels. `classes` has each step's; 0 for a quantity."""

    where: str
    steps: np.ndarray
    classes: np.ndarray
    split: str
    group: str

    def part(self, start: int, stop: int) -> "Recording":
        return self._replace(steps=self.steps[start:stop], classes=self.classes[start:stop])


def split_up(recordings: list[Recording], config: DataConfig) -> tuple[list[Recording], str]:
    """With every split, and how those that were not given came about, in words."""
    if not (training := [recording for recording in recordings if recording.split == "train"]):
        raise UsageError(f"Nothing in {config.data} belongs to the training split. Mark some so.")
    if len((longest := max(training, key=lambda r: len(r.steps))).steps) < config.window:
        raise UsageError(
            f"{longest.where}: the recording has {len(longest.steps):,} steps, fewer than a window"
            f" of {config.window:,}. Lower --window. If its clock is uneven, --step_column reads"
            " across the pauses."
        )
    missing = [name for name in ("test", "val") if all(r.split != name for r in recordings)]
    given = [recording for recording in recordings if recording.split != "train"]
    if not missing:
        return recordings, "the splits are as given"
    for how, parts in _ways(training, missing, config):
        scored = all(_classes(p for p in parts if p.split == name) for name in missing)
        if scored and _classes(p for p in parts if p.split == "train") == _classes(training):
            return parts + given, f"{' and '.join(missing)}: {how}"
    if config.group_column:
        raise UsageError(
            f"{config.data} has too few groups to hold some out and keep every class for training."
            " Add groups, or drop --group_column."
        )
    raise UsageError(
        f"{longest.where}: {len(longest.steps):,} steps are too few to hold out labelled ones, with"
        f" gaps of {config.window:,}, and keep every class for training. Lower --window."
    )


def _ways(
    training: list[Recording], missing: list[str], config: DataConfig
) -> Iterator[tuple[str, list[Recording]]]:
    """The ways to hold data out, the best first."""

    def ends(parts: Iterable[Recording]) -> list[Recording]:
        return [cut for part in parts for cut in _in_time(part, missing, config.window)]

    yield "whole recordings", _by_group(training, missing, config.data_seed)
    if config.group_column:
        return
    yield "the end of each recording, after a gap", ends(training)
    yield "the last labelled steps of each recording, after a gap", ends(map(_labelled, training))
    apart = [recording._replace(group=str(n)) for n, recording in enumerate(training)]
    yield "whole recordings", _by_group(apart, missing, config.data_seed)
    spells = (spell for recording in training for spell in _spells(recording))
    yield "the end of each spell of a class, after a gap", ends(spells)


def _classes(recordings: Iterable[Recording]) -> set[float]:
    return {n for recording in recordings for n in np.unique(recording.classes).tolist()} - {
        UNSCORED
    }


def _labelled(recording: Recording) -> Recording:
    return recording.part(0, np.flatnonzero(recording.classes != UNSCORED)[-1] + 1)


def _spells(recording: Recording) -> Iterator[Recording]:
    edges = [0, *(1 + np.flatnonzero(np.diff(recording.classes))), len(recording.steps)]
    return (recording.part(start, stop) for start, stop in itertools.pairwise(edges))


def examples(recordings: Sequence[Recording], layout: Layout, stride: int) -> Iterator[Example]:
    for recording in sorted(recordings, key=lambda recording: SPLITS.index(recording.split)):
        hop = stride if recording.split == "train" else 0
        for start, overlap in layout.windows(len(recording.steps), hop):
            steps = recording.steps[start : start + layout.length]
            yield Example((steps,), 0, recording.split, None, overlap)


def _by_group(training: list[Recording], missing: list[str], seed: int) -> list[Recording]:
    """Empty if that cannot be done with every class left in training."""
    sizes: collections.Counter[str] = collections.Counter()
    classes: dict[str, set[float]] = collections.defaultdict(set)
    for recording in training:
        sizes[recording.group] += len(recording.steps)
        classes[recording.group] |= _classes([recording])
    names, wanted = list(sizes), sizes.total() / _HELD_OUT
    order = [names[n] for n in np.random.RandomState(seed).permutation(len(names))]
    holders = collections.Counter(name for held in classes.values() for name in held)
    splits: dict[str, str] = {}
    for split in missing:
        held = 0
        for group in (group for group in order if group not in splits):
            if held < wanted and all(holders[name] > 1 for name in classes[group]):
                splits[group], held = split, held + sizes[group]
                holders.subtract(classes[group])
        if not held:
            return []
    return [r._replace(split=splits.get(r.group, "train")) for r in training]


def _in_time(recording: Recording, missing: list[str], gap: int) -> list[Recording]:
    """One that is too short for this goes to training whole."""
    end, size, parts = len(recording.steps), len(recording.steps) // _HELD_OUT, []
    if not size or end - len(missing) * (size + gap) < gap:
        return [recording]
    for split in missing:
        parts.append(recording.part(end - size, end)._replace(split=split))
        end -= size + gap
    return [recording.part(0, end), *parts]
