"""Which examples each step sees, and how they reach the devices."""

import collections
import concurrent.futures
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from yb_jax.data.dataset import Examples
from yb_jax.ops.platform import target
from yb_jax.training.engine.step import SPLIT, Batch

# A CPU is fastest when a micro-batch's activations fit its cache. A mixer that scans gets more
# tokens than that, since each turn of its loop has a fixed cost.
_CPU_TOKENS, _CPU_SCANNED_TOKENS, _CPU_VALUES = 1024, 4096, 2**18
_PREFETCH = 2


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


def training_batch(
    examples: Examples, shape: BatchShape, mesh: Mesh, seed: int, step: int, warp: float = 0.0
) -> Batch:
    """A function of the seed and the step alone, so a resumed run needs no iterator's state.

    The steps read one shuffled epoch after another without a gap.
    """
    epochs, places = np.divmod(step * shape.size + np.arange(shape.size), len(examples))
    indices = np.concatenate(
        [_epoch_order(seed, int(e), len(examples))[places[epochs == e]] for e in np.unique(epochs)]
    )
    seeds = np.random.RandomState([seed, step, 1]).randint(2**32, size=shape.size, dtype=np.uint32)
    return to_devices(examples, indices, shape, mesh, seeds, warp)


def to_devices(
    examples: Examples,
    indices: np.ndarray,
    shape: BatchShape,
    mesh: Mesh,
    seeds: np.ndarray | None = None,
    warp: float = 0.0,
) -> Batch:
    """Pads to the batch's shape with rows of weight 0. Each process reads only its own rows."""
    owners = np.array([device.process_index for device in mesh.devices.flat])
    mine = np.flatnonzero(np.repeat(owners == jax.process_index(), shape.padded // mesh.size))
    source = mine % len(indices)
    weights = (mine < len(indices)).astype(np.float32)
    seeds = None if seeds is None else seeds[source]
    inputs, mask, labels = examples.take(indices[source], warp, seeds)
    if shape.filled:
        tokens = inputs.shape if inputs.dtype.kind == "i" else inputs.shape[:-1]
        real = (weights > 0).reshape(-1, *[1] * (len(tokens) - 1))
        mask = np.broadcast_to(real, tokens) & (True if mask is None else mask)
    local = Batch(inputs, mask, labels, weights, seeds)
    sharding = NamedSharding(mesh, SPLIT)
    return jax.tree.map(
        lambda x: jax.make_array_from_process_local_data(sharding, x, (shape.padded, *x.shape[1:])),
        local,
    )


def prefetched(make: Callable[[int], Batch], numbers: Iterable[int]) -> Iterator[Batch]:
    """`map(make, numbers)`, computed a little ahead on another thread."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        ahead: collections.deque[concurrent.futures.Future[Batch]] = collections.deque()
        for number in numbers:
            ahead.append(pool.submit(make, number))
            if len(ahead) > _PREFETCH:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


@functools.lru_cache(maxsize=2)
def _epoch_order(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.RandomState([seed, epoch, 0]).permutation(count)
