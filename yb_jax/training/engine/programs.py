"""A model's compiled programs, kept so that a process compiles them once for all of its runs."""

import collections
import functools
import threading
from typing import Any

import jax
from jax.sharding import Mesh

from yb_jax.data.source import Layout
from yb_jax.training.engine import memory
from yb_jax.training.engine.scoring import Scorer
from yb_jax.training.engine.step import initial_state
from yb_jax.training.objectives import objective_of
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.model import build_model, for_the_engine, uses_kernel

_KEPT_FOR_A_DEVICE = 32  # More models than the tuning of one task tries.
_kept: collections.OrderedDict[Any, "Programs"] = collections.OrderedDict()
_guard = threading.Lock()


class Programs:
    """What initialises, trains and scores one model, on one shape of batch and one mesh."""

    def __init__(
        self, config: Config, layout: Layout, masked: bool, mesh: Mesh, limit: float
    ) -> None:
        self.model = for_the_engine(build_model(config, layout), config)
        self._scorer: Any = functools.partial(
            Scorer, self.model, objective_of(layout), mesh, **memory.compiling(config)
        )
        self._compiling = threading.Lock()
        self._planner = functools.partial(memory.plan_step, config, layout, masked, mesh, limit)
        self._compiled: tuple[memory.StepPlan, Scorer] | None = None
        self.initialize = jax.jit(
            functools.partial(initial_state, self.model, layout), **memory.compiling(config)
        )
        # Tracing the model now reports a bad option before anything is written.
        self.abstract_state = self.initialize.eval_shape(0)

    def compiled(self) -> tuple[memory.StepPlan, Scorer]:
        """The training step, shrunk until it fits, and a scorer with batches of its shape."""
        with self._compiling:  # Runs that share a device wait for one compilation.
            if self._compiled is None:
                plan = self._planner(self.abstract_state)
                self._compiled = plan, self._scorer(plan.shape)
        return self._compiled


def programs_for(
    config: Config, layout: Layout, masked: bool, mesh: Mesh, limit: float
) -> Programs:
    """One object for runs that differ only in their seed, data or `Hyperparameters`."""
    batches = config.batch_size, config.micro_batch, config.plans_memory, masked
    calls = config.steps_per_call, config.deterministic
    arithmetic = [jax.config.values[f"jax_{n}"] for n in ("enable_x64", "default_matmul_precision")]
    model = for_the_engine(build_model(config, layout), config)
    key = model, uses_kernel(), layout, batches, calls, mesh, limit, *arithmetic
    found = _kept.get(key) or Programs(config, layout, masked, mesh, limit)
    with _guard:
        found = _kept.setdefault(key, found)
        _kept.move_to_end(key)
        while len(_kept) > _KEPT_FOR_A_DEVICE * jax.local_device_count():
            _kept.popitem(last=False)
    return found
