"""Blocks of batches, from the host and from the device."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

from tests.helpers import normal
from yb_jax.data import DataConfig, Preprocessing
from yb_jax.data.dataset import Examples
from yb_jax.data.source import PER_TOKEN, Layout
from yb_jax.training.engine import hosts
from yb_jax.training.engine.batches import batch_shape, training_indices
from yb_jax.training.engine.feeding import Cursor, Feeder, fetched

BYTES = np.random.RandomState(0).randint(256, size=(20, 2, 6, 3)).astype(np.uint8)
KINDS = {
    "pixels": (Layout("", "pixels", 6, ("a", "b"), channels=3), BYTES[:, 0], 6),
    "padded pixels": (Layout("", "pixels", 6, ("a", "b"), channels=3), BYTES[:, 0], 4),
    "series": (Layout("", "series", 6, ("a", "b"), channels=3), normal(20, 6, 3), 4),
    "pairs": (Layout("", "text", 6, ("a", "b"), 256, paired=True), BYTES[..., 0], 4),
    "labelled": (Layout("", "tokens", 6, ("a",), 256, objective=PER_TOKEN), BYTES[..., 0], 6),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("whole", [False, True])
def test_blocks_hold_the_prepared_examples_to_the_bit_wherever_those_live(kind, whole):
    layout, rows, shortest = KINDS[kind]
    lengths = np.tile(
        np.linspace(shortest, 6, 20, dtype=int)[:, None], 1 + layout.has_two_sequences
    )
    how = Preprocessing.fit(DataConfig(permutation="random"), layout, rows, lengths, np.arange(20))
    examples = Examples(how, rows, lengths, np.arange(20, dtype=np.int32) % 2, np.arange(3, 20))
    shape, mesh = batch_shape(6, 4, 6, 8, whole=whole), hosts.make_mesh()
    picks = functools.partial(training_indices, len(examples), shape, 0)
    inputs, mask, labels = examples.take(picks(range(5, 6)).indices[0, :6])
    for room in (0, 10**6):
        feeder = Feeder(examples, shape, mesh, 3, room)
        assert bool(feeder.resident_bytes) == bool(room)
        _, second = feeder.blocks(picks, range(1, 6))
        batch = jax.tree.map(lambda x: np.asarray(x)[1], second)
        assert batch.inputs.dtype == inputs.dtype and (batch.inputs[:6] == inputs).all()
        assert (batch.labels[:6] == labels).all() and batch.weights.tolist() == [1] * 6 + [0] * 2
        assert (batch.mask is None) == (mask is None and not whole)
        assert batch.mask is None or (batch.mask[:6] == (True if mask is None else mask)).all()
        assert not whole or not batch.mask[6:].any()
    if kind == "pixels":  # A byte a pixel, and a label.
        assert feeder.resident_bytes == 17 * (18 + 4)
        assert not Feeder(dataclasses.replace(examples), shape, mesh, 3, room, 0.1).resident_bytes


def test_calls_end_with_their_block_and_at_most_two_are_queued():
    cursor, queued = Cursor(iter("abc"), 4), []
    spans = [(block, *span) for count in (3, 7) for block, span in cursor.calls(count, 3)]
    assert spans == [("a", 0, 3), ("a", 3, 4), ("b", 0, 3), ("b", 3, 4), ("c", 0, 2)]
    calls = ((queued.append(n) or np.arange(5), (1, 3)) for n in range(9))
    for taken, part in enumerate(fetched(calls)):
        assert part.tolist() == [1, 2] and len(queued) == min(taken + 2, 9)
