"""Logits, loss and accuracy over a whole split, with every example counted once."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from yb_jax.data.dataset import Examples
from yb_jax.data.source import Layout
from yb_jax.models import SequenceClassifier
from yb_jax.training.config import Config
from yb_jax.training.engine.batches import BatchShape, batch_shape, prefetched, to_devices
from yb_jax.training.engine.hosts import replicate
from yb_jax.training.engine.step import make_logits_step


class Score(NamedTuple):
    accuracy: float
    loss: float
    examples: int


def shape_for(config: Config, layout: Layout, mesh: Mesh) -> BatchShape:
    tokens = layout.length * (1 + layout.paired)
    return batch_shape(config.batch_size, mesh.size, tokens, config.width, config.micro_batch)


class Scorer:
    """Runs a model over examples, in batches of one shape, so that it compiles once."""

    def __init__(self, model: SequenceClassifier, mesh: Mesh, shape: BatchShape) -> None:
        self._mesh, self._shape = mesh, shape
        self._step = make_logits_step(model, mesh, shape.micro)

    def logits(
        self, params: Any, examples: Examples, poll: Callable[[], None] = lambda: None
    ) -> np.ndarray:
        """One row an example. `poll` is called between batches, and may raise to stop."""
        size, params = self._shape.padded, replicate(params, self._mesh)
        indices = np.arange(len(examples))
        batches = prefetched(
            lambda n: to_devices(
                examples, indices[n * size : (n + 1) * size], self._shape, self._mesh
            ),
            range(math.ceil(len(examples) / size)),
        )
        parts: list[Any] = []
        for batch in batches:
            parts.append(self._step(params, batch))
            if len(parts) > 1:  # Fetches one batch behind, so that the devices never wait.
                parts[-2] = np.array(parts[-2])
                poll()
        return np.concatenate(parts)[: len(examples)]

    def score(
        self, params: Any, examples: Examples, poll: Callable[[], None] = lambda: None
    ) -> Score:
        logits, labels = self.logits(params, examples, poll), examples.labels
        loss = -log_probabilities(logits)[np.arange(len(labels)), labels].mean()
        return Score(float((logits.argmax(-1) == labels).mean()), float(loss), len(labels))


def log_probabilities(logits: np.ndarray) -> np.ndarray:
    shifted = logits.astype(np.float64) - logits.max(-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(-1, keepdims=True))
