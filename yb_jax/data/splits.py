"""Seeded, stratified splits that do not depend on the order in which files list examples."""

import numpy as np

from yb_jax.data.cache import NO_SPLIT, Corpus
from yb_jax.data.config import DataConfig
from yb_jax.data.source import SPLITS, Layout
from yb_jax.errors import UsageError


def split_rows(corpus: Corpus, config: DataConfig) -> dict[str, np.ndarray]:
    """Row numbers by split. A split that the source lacks is held out from its training data."""
    # RandomState, unlike Generator, promises the same numbers in every NumPy release.
    random = np.random.RandomState(config.data_seed)
    order = np.lexsort((corpus.splits, corpus.digests))
    order = order.astype(np.int32) if len(order) < 2**31 else order
    if config.split_apart:  # A test example's digest would otherwise move the other examples.
        is_test = corpus.splits[order] == SPLITS.index("test")
        order = np.concatenate([random.permutation(order[part]) for part in (~is_test, is_test)])
    else:
        random.shuffle(order)
    given = corpus.splits[order]
    given[given == NO_SPLIT] = 0
    rows = {name: order[given == index] for index, name in enumerate(SPLITS)}
    tenth = max(1, round(len(rows["train"]) / 10))
    for name, size in (("test", config.test_size), ("val", config.val_size)):
        if not len(rows[name]):
            if (size or tenth) >= len(rows["train"]):
                raise UsageError(
                    f"{len(rows['train']):,} training examples are too few to hold out"
                    f" {size or tenth:,} for {name}. Add examples or lower --{name}_size."
                )
            if len(corpus.groups):
                rows[name], rows["train"] = _take_groups(
                    rows["train"], corpus, size or tenth, random
                )
            else:
                rows[name], rows["train"] = _take(rows["train"], corpus.labels, size or tenth)
    if not len(rows["train"]):
        raise UsageError("No example belongs to the training split. Mark some as 'train'.")
    for name in SPLITS:
        if 0 < (size := getattr(config, f"{name}_size")) < len(rows[name]):
            rows[name] = _take(rows[name], corpus.labels, size)[0]
    return rows


def find_repeats(
    hashes: dict[str, np.ndarray], layout: Layout, unit: str
) -> tuple[dict[str, np.ndarray], Layout]:
    """Which `hashes` of each held-out split training has too, and a layout that says so."""
    found = {name: np.isin(hashes[name], hashes["train"]) for name in SPLITS[1:]}
    for name, is_repeat in found.items():
        if len(is_repeat) and is_repeat.all():
            raise UsageError(
                f"Training has all of the {name} {unit} too, so a score would mean nothing. Give"
                " others, or if so few are possible that they must recur, set --keep_repeats."
            )
        if is_repeat.any():
            what = f"{is_repeat.sum():,} of {len(is_repeat):,} {name} {unit}"
            layout = layout.leaving_out(what, "training has them too")
    return found, layout


def _take(rows: np.ndarray, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Splits off `count` of the shuffled rows, from each class in proportion."""
    classes, place = labels[rows], np.empty(len(rows))
    for label in np.unique(classes):
        members = np.flatnonzero(classes == label)
        place[members] = (np.arange(len(members)) + 0.5) / len(members)
        place[members[-1]] = 1  # Every class keeps one example for training, if it can.
    taken = np.zeros(len(rows), bool)
    taken[np.argsort(place, kind="stable")[:count]] = True
    return rows[taken], rows[~taken]


def _take_groups(
    rows: np.ndarray, corpus: Corpus, count: int, random: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """Splits off whole groups until they hold `count` rows, and every class if they can."""
    names, owner = np.unique(corpus.groups[rows], return_inverse=True)
    labels = corpus.labels[rows]
    left, taken = np.bincount(labels), np.zeros(len(names), bool)
    held = np.zeros_like(left)
    members = np.split(labels[np.argsort(owner, kind="stable")], np.cumsum(np.bincount(owner))[:-1])
    for group in random.permutation(len(names)):
        own = np.bincount(members[group], minlength=len(left))
        is_wanted = held.sum() < count or (held.sum() < 2 * count and (own[held == 0] > 0).any())
        if is_wanted and (left > own)[own > 0].all():  # Every class stays in training too.
            taken[group], held, left = True, held + own, left - own
    if not taken.any():
        raise UsageError(
            f"{len(names)} group(s) are too few to hold one out and keep every class for training."
            " Add groups, or drop --group_column."
        )
    return rows[taken[owner]], rows[~taken[owner]]
