"""How examples reach the devices: in blocks of batches, which calls then work through."""

import concurrent.futures
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from yb_jax.data.dataset import Examples
from yb_jax.data.source import LANGUAGE, UNSCORED, Layout
from yb_jax.training.engine.batches import BatchIndices, BatchShape
from yb_jax.training.engine.hosts import replicate
from yb_jax.training.engine.step import BLOCK, Batch

T = TypeVar("T")
_BLOCK_VALUES, _MOST_BATCHES = 2**21, 1024
_VALUES_AT_ONCE = 2**18


def block_size(layout: Layout, shape: BatchShape) -> int:
    """How many batches a block holds: a few megabytes of them."""
    return min(_MOST_BATCHES, max(1, _BLOCK_VALUES // math.prod(layout.inputs(shape.padded)[0])))


class _Store(NamedTuple):
    """Prepared examples in their stored dtype. A pixel is the number of one of the `levels`."""

    inputs: Any
    mask: Any
    labels: Any
    levels: Any


class Feeder:
    """One split's batches, in blocks of `size`.

    Examples that fit in `free_bytes` live on each device, and the host sends only their indices.
    Others are prepared a block at a time. The blocks are the same to the bit either way.
    """

    def __init__(
        self,
        examples: Examples,
        shape: BatchShape,
        mesh: Mesh,
        size: int,
        free_bytes: float = 0,
        warp: float = 0.0,
    ) -> None:
        self.examples, self.size = examples, size
        self._shape, self._mesh, self._warp = shape, mesh, warp
        owners = np.array([device.process_index for device in mesh.devices.flat])
        self._mine = np.repeat(owners == jax.process_index(), shape.padded // mesh.size)
        one = _narrowed(examples, np.arange(1))
        needed = len(examples) * sum(part.nbytes for part in jax.tree.leaves(one))
        # A run reads little of a large corpus, warps anew at each step, and holds an overlap once.
        overlaps = getattr(examples.rows, "overlaps", False)
        streams = warp or overlaps or examples.preprocessing.layout.objective == LANGUAGE
        self.resident_bytes = 0 if streams or needed > free_bytes else needed

    def blocks(self, indices: Callable[[range], BatchIndices], batches: range) -> Iterator[Batch]:
        """These batches, `size` at a time. The last block is filled with zeros."""
        parts = (batches[n : n + self.size] for n in range(0, len(batches), self.size))
        for block in _prefetched(lambda part: self._sent(indices(part)), parts):
            if self.resident_bytes:
                block = _gatherer(self._mesh, self._shape.filled)(self._store, block)
            yield block

    def _sent(self, chosen: BatchIndices) -> Any:
        """Each process reads only its own rows."""
        own: Any = jax.tree.map(lambda part: part[:, self._mine], chosen)
        if not self.resident_bytes:
            seeds = own.seeds.ravel() if self._warp else None
            taken = self.examples.take(own.indices.ravel(), self._warp, seeds)
            inputs, mask, labels = jax.tree.map(
                lambda x: x.reshape(*own.indices.shape, *x.shape[1:]), taken
            )
            own = _block(inputs, mask, labels, own, self._shape.filled)

        def send(x: np.ndarray) -> jax.Array:
            x = np.pad(x, [(0, self.size - len(x))] + [(0, 0)] * (x.ndim - 1))
            whole = (self.size, self._shape.padded, *x.shape[2:])
            sharding = NamedSharding(self._mesh, BLOCK)
            return jax.make_array_from_process_local_data(sharding, x, whole)

        return jax.tree.map(send, own)

    @functools.cached_property
    def _store(self) -> _Store:
        examples, count = self.examples, len(self.examples)
        pieces = min(count, math.ceil(count * examples.rows[0].size / _VALUES_AT_ONCE))
        parts = [_narrowed(examples, some) for some in np.array_split(np.arange(count), pieces)]
        inputs, mask, labels = jax.tree.map(lambda *each: np.concatenate(each), *parts)
        return replicate(_Store(inputs, mask, labels, _levels(examples)), self._mesh)


class Cursor:
    """A place in a stream of blocks, each of `size` batches."""

    def __init__(self, blocks: Iterator[Batch], size: int) -> None:
        self._blocks, self._size, self._place = blocks, size, size
        self._block: Any = None

    def calls(self, batches: int, most: int) -> Iterator[tuple[Batch, np.ndarray]]:
        """The next `batches`, as a block and a span of at most `most` of its batches each time."""
        while batches:
            if self._place == self._size:
                self._block, self._place = next(self._blocks), 0
            count = min(batches, most, self._size - self._place)
            self._place, batches = self._place + count, batches - count
            yield self._block, np.array([self._place - count, self._place], np.int32)


def fetched(calls: Iterable[tuple[Any, np.ndarray]]) -> Iterator[Any]:
    """The span of each call's output, on the host, while the next call keeps the devices busy.

    No more are queued, since XLA deadlocks on several CPU devices once 32 wait to sum over them.
    """
    for output, (first, end) in _one_behind(calls):
        yield jax.tree.map(lambda part, span=slice(first, end): np.asarray(part)[span], output)


def _one_behind(items: Iterable[T]) -> Iterator[T]:
    waiting: list[T] = []
    for item in items:
        yield from waiting
        waiting = [item]
    yield from waiting


def _prefetched(make: Callable[[range], T], parts: Iterable[range]) -> Iterator[T]:
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        for future in _one_behind(pool.submit(make, part) for part in parts):
            yield future.result()


def _levels(examples: Examples) -> np.ndarray | None:
    """The input for each value of a pixel, where that value alone decides it."""
    how, layout = examples.preprocessing, examples.preprocessing.layout
    if layout.kind != "pixels" or layout.differences or examples.has_padding:
        return None
    values = np.arange(256)[:, None]
    return ((values - np.array(how.mean)) / np.array(how.deviation)).astype(np.float32)


def _narrowed(examples: Examples, indices: np.ndarray) -> tuple[Any, Any, Any]:
    how, layout = examples.preprocessing, examples.preprocessing.layout
    if is_coded := _levels(examples) is not None:
        unscaled = dataclasses.replace(how, mean=(0.0,), deviation=(1.0,))
        examples = dataclasses.replace(examples, preprocessing=unscaled)
    inputs, mask, labels = examples.take(indices)
    inputs = inputs.astype(layout.dtype) if is_coded or layout.vocab_size else inputs
    return inputs, mask, labels


@functools.cache
def _gatherer(mesh: Mesh, filled: bool) -> Any:
    def gather(store: _Store, chosen: BatchIndices) -> Batch:
        inputs, mask, labels = jax.tree.map(lambda rows: rows[chosen.indices], store[:3])
        if inputs.dtype.kind != "f":
            inputs = inputs.astype(np.int32)
        if store.levels is not None:
            channels = np.arange(inputs.shape[-1]).reshape(*[1] * (inputs.ndim - 1), -1)
            inputs = store.levels[inputs, channels]
        return _block(inputs, mask, labels, chosen, filled)

    return jax.jit(gather, out_shardings=NamedSharding(mesh, BLOCK))


def _block(inputs: Any, mask: Any, labels: Any, chosen: BatchIndices, filled: bool) -> Batch:
    """Of NumPy's arrays or JAX's. Rows that only fill a batch stay out of its statistics."""
    if filled:
        tokens = inputs.shape[2:] if inputs.dtype.kind == "i" else inputs.shape[2:-1]
        real = (chosen.weights > 0).reshape(*inputs.shape[:2], *[1] * len(tokens))
        mask = real & (np.ones((1, 1, *tokens), bool) if mask is None else mask)
    if chosen.scored is not None:
        is_early = (labels != UNSCORED).cumsum(-1) <= chosen.scored[..., None]
        labels = labels * is_early + np.int32(UNSCORED) * ~is_early
    return Batch(inputs, mask, labels, chosen.weights, chosen.seeds)
