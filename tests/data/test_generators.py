import statistics

import numpy as np
import pytest

from benchmarks.paper import tasks
from yb_jax.data import DataConfig, load_dataset
from yb_jax.data.builtin import listops


def generate(source, **settings):
    dataset = load_dataset(
        DataConfig(
            source=source, **{"train_size": 300, "val_size": 20, "test_size": 20, **settings}
        )
    )
    return dataset, *dataset.train.take(np.arange(len(dataset.train)))


def interpret(words, depth=1):
    """The value, the depth of the deepest node, and the most arguments of any operator."""
    word = words.pop()
    if word.isdigit():
        return int(word), depth, 0
    parts = []
    while words[-1] != "]":
        parts.append(interpret(words, depth + 1))
    words.pop()
    values, depths, widths = zip(*parts, strict=True)
    assert len(values) >= 2
    rules = {"[MIN": min, "[MAX": max, "[MED": statistics.median, "[SM": lambda v: sum(v) % 10}
    return int(rules[word](values)), max(depths), max(len(values), *widths)


@pytest.mark.parametrize(
    ("source", "lengths", "median", "shape"),
    [
        ("listops", (501, 1999), (850, 1100), (10, 10)),
        ("listops_short", (4, 1024), (33, 45), (6, 4)),
    ],
)
def test_listops_against_an_interpreter(source, lengths, median, shape):
    _, inputs, mask, labels = generate(source)
    trees = [
        [listops.SYMBOLS[token] for token in row[real][::-1]]
        for row, real in zip(inputs, mask, strict=True)
    ]
    values, depths, widths = zip(*map(interpret, trees), strict=True)
    assert list(values) == labels.tolist() and not any(trees)
    assert (max(depths), max(widths)) == shape
    sizes = mask.sum(1)
    assert lengths[0] <= sizes.min() and sizes.max() <= lengths[1]
    assert median[0] < np.median(sizes) < median[1]


def test_induction():
    dataset, inputs, _, labels = generate("induction", length=8)
    rows, places = np.nonzero(inputs == 15)
    assert rows.tolist() == list(range(300)) and set(places) == set(range(7))
    assert inputs[rows, places + 1].tolist() == labels.tolist()
    assert generate("induction", length=8, data_seed=1)[0].fingerprint != dataset.fingerprint


def test_recall():
    bits, labels = tasks.recall(500, 17, seed=0)
    assert labels.tolist() == [
        next((b[i + 1] for i in range(1, 16, 2) if b[i] == b[0]), b[2]) for b in bits
    ]
