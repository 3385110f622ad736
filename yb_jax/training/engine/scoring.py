"""Scores and logits over a whole split, with every example counted once."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax.sharding import Mesh

from yb_jax.data.dataset import Examples
from yb_jax.data.source import CLASSIFICATION, Layout
from yb_jax.models.block import unbound
from yb_jax.training.engine.batches import BatchShape, batch_shape, prefetched, to_devices
from yb_jax.training.engine.hosts import replicate
from yb_jax.training.engine.step import make_logits_step, make_scoring_step
from yb_jax.training.objectives.base import Objective, Totals
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.model import engine_mixers

_LOGITS_A_CHANNEL = (
    64  # A large vocabulary's logits outweigh the activations, and shrink the batch.
)


def shape_for(config: Config, layout: Layout, mesh: Mesh) -> BatchShape:
    tokens = layout.length * (1 + layout.paired)
    logits = layout.num_classes * (layout.objective != CLASSIFICATION)
    mixers = jax.tree.leaves(engine_mixers(config.spec.parts, config))
    return batch_shape(
        config.batch_size,
        mesh.size,
        tokens,
        max(config.width, logits // _LOGITS_A_CHANNEL),
        config.micro_batch,
        config.norm == "batch",
        any(getattr(unbound(mixer), "scans", False) for mixer in mixers),
    )


class Scorer:
    """Runs a model over examples, in batches of one shape, so that it compiles once."""

    def __init__(
        self, model: nn.Module, objective: Objective, mesh: Mesh, shape: BatchShape
    ) -> None:
        self._mesh, self._shape = mesh, shape
        self._totals = make_scoring_step(model, objective, mesh, shape.micro)
        self._logits = make_logits_step(model, mesh, shape.micro)

    def totals(
        self, variables: Any, examples: Examples, poll: Callable[[], None] = lambda: None
    ) -> Totals:
        """The objective's sums. `poll` is called between batches, and may raise to stop."""
        totals: Totals = {}
        for part in self._over_batches(self._totals, variables, examples):
            totals = {name: totals.get(name, 0) + np.float64(part[name]) for name in part}
            poll()
        return totals

    def logits(self, variables: Any, examples: Examples) -> np.ndarray:
        """One row an example."""
        parts = list(self._over_batches(self._logits, variables, examples))
        return np.concatenate(parts)[: len(examples)]

    def _over_batches(self, step: Any, variables: Any, examples: Examples) -> Iterator[Any]:
        size, variables = self._shape.padded, replicate(variables, self._mesh)
        indices = np.arange(len(examples))
        batches = prefetched(
            lambda n: to_devices(
                examples, indices[n * size : (n + 1) * size], self._shape, self._mesh
            ),
            range(math.ceil(len(examples) / size)),
        )
        pending = step(variables, next(batches))
        for batch in batches:  # Fetches one batch behind, so that the devices never wait.
            ready, pending = pending, step(variables, batch)
            yield jax.device_get(ready)
        yield jax.device_get(pending)
