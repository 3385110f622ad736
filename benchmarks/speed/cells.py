"""A training step of the cells that `make bench` runs, with the recipes' own settings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding

from yb_jax.data.registry import layout_of
from yb_jax.training import Config, make_config
from yb_jax.training.engine import hosts
from yb_jax.training.engine.optimizer import Hyperparameters
from yb_jax.training.engine.scoring import shape_for
from yb_jax.training.engine.step import BLOCK, Batch, as_arrays, initial_state, make_train_loop
from yb_jax.training.objectives import objective_of
from yb_jax.training.settings.model import build_model, for_the_engine

TASKS, MIXERS = ("lra_image", "pmnist", "lra_text"), ("yb", "s4d_lin", "none")


class Cell(NamedTuple):
    """A run's settings, its first state and one batch, which every implementation gets."""

    config: Config
    state: Any
    batch: Batch


def make_cell(task: str, mixer: str, **settings: Any) -> Cell:
    """On random inputs, since a step's time does not depend on them. Texts have padding."""
    config = make_config(task, mixer, **settings)
    layout, size, random = layout_of(config), config.batch_size, np.random.default_rng(0)
    model, shape = build_model(config, layout), layout.inputs(size)[0]
    state = jax.device_get(jax.jit(lambda: initial_state(model, layout, 0))())
    inputs: np.ndarray = random.standard_normal(shape, np.float32)
    mask = None
    if layout.vocab_size:
        inputs = random.integers(layout.vocab_size, size=shape, dtype=np.int32)
        lengths = random.integers(layout.length // 2, layout.length, size=(size, 1))
        mask = np.arange(layout.length) < lengths
    labels = random.integers(layout.num_classes, size=size, dtype=np.int32)
    batch = Batch(inputs, mask, labels, np.ones(size, np.float32), np.arange(size, dtype=np.uint32))
    return Cell(config, state, batch)


def build(cell: Cell) -> Callable[[], Any]:
    """A function that takes one step on one device, and returns its loss and gradient's norm."""
    config, mesh = cell.config, hosts.make_mesh(jax.devices()[:1])
    layout = layout_of(config)
    model = for_the_engine(build_model(config, layout), config)
    step = make_train_loop(model, objective_of(layout), mesh, shape_for(config, layout, mesh).micro)
    state, hyper = hosts.replicate((cell.state, as_arrays(Hyperparameters.of(config, 1000))), mesh)
    block = jax.device_put(jax.tree.map(lambda x: x[None], cell.batch), NamedSharding(mesh, BLOCK))

    def run() -> Any:
        nonlocal state
        state, metrics = step(state, block, np.array([0, 1], np.int32), hyper)
        loss, _, norm = np.asarray(metrics)[0]
        return loss, norm

    return run
