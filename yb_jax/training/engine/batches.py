"""How a batch lies on the devices, and which examples each step sees."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from yb_jax.ops.platform import target

# A CPU is fastest when a micro-batch's activations fit its cache. A mixer that scans gets more
# tokens than that, since each turn of its loop has a fixed cost.
_CPU_TOKENS, _CPU_SCANNED_TOKENS, _CPU_VALUES = 1024, 4096, 2**18


class BatchShape(NamedTuple):
    """`size` examples, padded to `padded` so that devices and micro-batches divide them.

    `whole` says that the model takes statistics over the batch, as batch norm does.
    """

    size: int
    padded: int
    micro: int
    whole: bool = False

    @property
    def filled(self) -> bool:
        """Whether rows that only fill the batch need a mask, to stay out of its statistics."""
        return self.whole and self.padded > self.size


def batch_shape(
    size: int,
    devices: int,
    tokens: int,
    width: int,
    micro: int = 0,
    whole: bool = False,
    scans: bool = False,
) -> BatchShape:
    """Lays a batch out over the devices. `micro=0` chooses a size that suits the platform."""
    share = math.ceil(size / devices)
    if not micro:
        in_pieces = target().platform == "cpu" and not whole
        at_once = min(_CPU_SCANNED_TOKENS if scans else _CPU_TOKENS, _CPU_VALUES // width)
        most = max(1, at_once // tokens) if in_pieces else share
        micro = max(n for n in range(1, min(most, share) + 1) if share % n == 0)
    micro = min(micro, share)
    return BatchShape(size, devices * micro * math.ceil(share / micro), micro, whole)


class BatchIndices(NamedTuple):
    """The examples of consecutive batches, as arrays `(batches, padded)`.

    Rows of weight 0 only fill a batch. `seeds` drive dropout and warping. Only a row's first
    `scored` labels count, if that is given.
    """

    indices: Any
    weights: Any
    seeds: Any = None
    scored: Any = None


def training_indices(
    count: int, shape: BatchShape, seed: int, steps: range, is_random: bool = True
) -> BatchIndices:
    """A function of the seed and each step's number alone, so that no grouping changes a result.

    The steps read one shuffled epoch of `count` examples after another, without a gap. Seeds are
    drawn only for a step that `is_random`.
    """
    size, rows = shape.size, np.arange(shape.padded)
    epochs, places = np.divmod(np.arange(steps.start * size, steps.stop * size), count)
    indices = np.concatenate(
        [_epoch_order(seed, int(e), count)[places[epochs == e]] for e in np.unique(epochs)]
    )
    seeds, random = np.zeros((len(steps), size), np.uint32), np.random.RandomState(0)
    for row, step in enumerate(steps if is_random else ()):
        random.seed([seed, step, 1])
        seeds[row] = random.randint(2**32, size=size, dtype=np.uint32)
    weights = np.tile(rows < size, (len(steps), 1)).astype(np.float32)
    return BatchIndices(indices.reshape(-1, size)[:, rows % size], weights, seeds[:, rows % size])


def grown(chosen: BatchIndices, steps: range, growing: float, length: int) -> BatchIndices:
    """The scored prefix grows geometrically from 2 labels to `length`, over `growing` steps."""
    counts = 2 * (length / 2) ** np.minimum(np.array(steps) / growing, 1)
    scored = np.broadcast_to(np.round(counts).astype(np.int32)[:, None], chosen.indices.shape)
    return chosen._replace(scored=scored)


def scoring_indices(count: int, shape: BatchShape, batches: range) -> BatchIndices:
    """Each of `count` examples once, in order."""
    places = shape.padded * np.array(batches)[:, None] + np.arange(shape.padded)
    return BatchIndices(np.minimum(places, count - 1), (places < count).astype(np.float32))


@functools.lru_cache(maxsize=8)
def _epoch_order(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.RandomState([seed, epoch, 0]).permutation(count)
