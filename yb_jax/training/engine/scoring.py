"""Scores and logits over a whole split, with every example counted once."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax.sharding import Mesh

from yb_jax.data.dataset import Examples
from yb_jax.data.source import CLASSIFICATION, Layout
from yb_jax.errors import RunError
from yb_jax.models.block import unbound
from yb_jax.ops.platform import target
from yb_jax.training.engine.batches import BatchShape, batch_shape, scoring_indices
from yb_jax.training.engine.feeding import Cursor, Feeder, block_size, fetched
from yb_jax.training.engine.hosts import replicate
from yb_jax.training.engine.step import Batch, make_logits_step, make_scoring_loop
from yb_jax.training.objectives.base import Objective, Totals
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.model import engine_mixers

# A large vocabulary's logits outweigh the activations, and shrink the batch.
_LOGITS_A_CHANNEL = 64
# For each CPU device in a forward pass. A step of that size takes about as long as joining them.
_LEAST_PRODUCTS = 2**24
_MOST_BATCHES = 64  # In a block. Each has totals of its own, which may be by class.


def shape_for(config: Config, layout: Layout, mesh: Mesh) -> BatchShape:
    tokens = layout.length * (1 + layout.paired)
    logits = layout.num_classes * (layout.objective != CLASSIFICATION)
    return batch_shape(
        config.batch_size,
        mesh.size,
        tokens,
        max(config.width, logits // _LOGITS_A_CHANNEL),
        config.micro_batch,
        config.norm == "batch",
        _scans(config),
    )


def useful_devices(config: Config, layout: Layout) -> list[Any]:
    """All devices; but of one process's CPU devices, only as many as a step can keep busy.

    It goes by the step's size and never by a clock, so that a run repeats.
    """
    devices = jax.devices()
    if target().platform != "cpu" or jax.process_count() > 1:
        return devices
    tokens = config.batch_size * layout.length * (1 + layout.paired)
    blocks = config.depth * config.width * (2 + 2 * config.mlp_ratio) * (4 if _scans(config) else 1)
    head = 0 if layout.objective == CLASSIFICATION else layout.num_classes
    count = min(tokens * config.width * (blocks + head) // _LEAST_PRODUCTS, config.batch_size)
    return devices[: max(1, count)]


def finite(totals: Totals) -> Totals:
    """Of held-out examples, under a model whose validation score was finite."""
    if not all(np.isfinite(total).all() for total in totals.values()):
        raise RunError(
            "The score is not finite: a held-out example has a value far beyond those of training,"
            " such as an instrument's 9.9e37. Mend or remove it, and use a new --workdir."
        )
    return totals


def _scans(config: Config) -> bool:
    mixers = jax.tree.leaves(engine_mixers(config.spec.parts, config))
    return any(getattr(unbound(mixer), "scans", False) for mixer in mixers)


class Scorer:
    """Runs a model over examples, in batches of one shape, so that it compiles once."""

    def __init__(
        self,
        model: nn.Module,
        objective: Objective,
        mesh: Mesh,
        shape: BatchShape,
        **compiling: Any,
    ) -> None:
        self._mesh, self._shape = mesh, shape
        self._totals = make_scoring_loop(model, objective, mesh, shape.micro, **compiling)
        self._logits = make_logits_step(model, mesh, shape.micro)

    def feeder(self, examples: Examples, free_bytes: float = 0) -> Feeder:
        """For examples that are scored again and again. See `Feeder`."""
        size = min(_MOST_BATCHES, block_size(examples.preprocessing.layout, self._shape))
        return Feeder(examples, self._shape, self._mesh, size, free_bytes)

    def totals(
        self,
        variables: Any,
        examples: Examples | Feeder,
        poll: Callable[[], None] = lambda: None,
        at_once: int = 4,
    ) -> Totals:
        """The objective's sums. `poll` is called every `at_once` batches, and may raise to stop."""
        feeder = examples if isinstance(examples, Feeder) else self.feeder(examples)
        variables, (count, blocks) = replicate(variables, self._mesh), self._blocks(feeder)
        calls = Cursor(blocks, feeder.size).calls(count, at_once)
        totals: Totals = {}
        for part in fetched((self._totals(variables, block, span), span) for block, span in calls):
            for name, by_batch in part.items():  # One by one, so that no grouping rounds otherwise.
                totals[name] = sum(by_batch.astype(np.float64), totals.get(name, 0))
            poll()
        return totals

    def logits(self, variables: Any, examples: Examples) -> np.ndarray:
        """One row an example."""
        variables = replicate(variables, self._mesh)
        _, blocks = self._blocks(Feeder(examples, self._shape, self._mesh, 1))
        whole = np.array([0, self._shape.padded])
        parts = list(fetched((self._logits(variables, block), whole) for block in blocks))
        return np.concatenate(parts)[: len(examples)]

    def _blocks(self, feeder: Feeder) -> tuple[int, Iterator[Batch]]:
        count = math.ceil(len(feeder.examples) / self._shape.padded)
        indices = functools.partial(scoring_indices, len(feeder.examples), self._shape)
        return count, feeder.blocks(indices, range(count))
