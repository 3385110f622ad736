"""From a config to the model that it trains, and that model's sizes."""

import dataclasses
import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.data.source import Layout
from yb_jax.errors import UsageError
from yb_jax.layers import MIXERS, StreamingMixer, param_groups
from yb_jax.layers.registry import option_defaults
from yb_jax.models.block import unbound
from yb_jax.models.linear import LinearModel
from yb_jax.models.scaffold import Scaffold
from yb_jax.ops.native import is_available
from yb_jax.ops.platform import target
from yb_jax.training.objectives import objective_of
from yb_jax.training.settings.config import FIELDS, Config
from yb_jax.training.settings.mixers import LINEAR, Part


def build_model(config: Config, layout: Layout) -> nn.Module:
    mixers = config.spec.preferring(model_depth=config.depth).told(config.period).parts
    if config.mixer == LINEAR:
        return LinearModel(mixers[0], layout.num_classes, solved=layout.is_numeric)
    shared = {name: getattr(config, name) for name in FIELDS.keys() & Scaffold.__annotations__}
    shared |= {"mixer": mixers if len(mixers) > 1 else mixers[0], "dtype": jnp.dtype(config.dtype)}
    shared["vocab_size"] = layout.vocab_size
    model = objective_of(layout).model(layout, config.pool, **shared)
    if not config.parameters:
        hidden = config.mlp_ratio * config.width + config.mlp_extra
        return model.clone(mlp_width=hidden) if config.mlp_extra else model
    # A hidden unit has a column, a bias and a row in each block.
    unit, count = config.depth * (2 * config.width + 1), count_parameters(model, layout)
    hidden = config.mlp_ratio * config.width + round((config.parameters - count) / unit)
    if hidden < 1:
        raise UsageError(
            f"{config.spec.name} has more than {config.parameters:,} parameters even without its"
            " MLP. Raise --parameters; in a sweep, use --match=none or a new --workdir."
        )
    return model.clone(mlp_width=hidden)


def for_the_engine(model: Any, config: Config) -> nn.Module:
    """The same function of the same parameters, but faster on the trainer's own batches."""
    return model.clone(mixer=engine_mixers(model.mixer, config), backend="native")


def engine_mixers(parts: Any, config: Config) -> Any:
    """They take the native kernel where it serves. Padding is on the right, unless permuted."""

    def adapted(part: Any) -> Any:
        if not isinstance(part, Part):
            return part
        options = dict(part.options)
        if issubclass(part.module, StreamingMixer):
            options.setdefault("right_padded", config.permutation == "none")
        has_kernel = part.source in MIXERS and "backend" in option_defaults(part.module)
        if has_kernel and options.get("backend", "auto") == "auto" and uses_kernel():
            options["backend"] = "native"
        return dataclasses.replace(part, options=tuple(options.items()))

    return jax.tree.map(adapted, parts)


def uses_kernel() -> bool:
    """Whether the trainer runs native code here."""
    return target().platform == "cpu" and is_available()


@functools.lru_cache(maxsize=256)
def count_parameters(model: nn.Module, layout: Layout) -> int:
    """Traces the model, so it raises for an option that does not fit."""
    inputs = jax.ShapeDtypeStruct(*layout.inputs(1))
    shapes = jax.eval_shape(lambda x: model.init(jax.random.key(0), x), inputs)
    return sum(leaf.size for leaf in jax.tree.leaves(shapes["params"]))


def parameter_groups(config: Config) -> set[str]:
    """The optimiser's groups that its mixers and its positions are in."""
    x, key = jax.ShapeDtypeStruct((1, 8, config.width), jnp.float32), jax.random.key(0)
    shapes = [jax.eval_shape(unbound(part).init, key, x) for part in config.spec.parts]
    return {
        *jax.tree.leaves(param_groups(shapes)),
        *(["position"] if config.position_scale else []),
    }


def state_size(config: Config, length: int) -> int | None:
    """The real numbers that the blocks carry for one sequence of this length, if they stream."""
    mixers = [unbound(part) for part in config.spec.parts]
    if not all(getattr(mixer, "can_stream", False) for mixer in mixers):
        return None

    def states() -> list[Any]:
        blocks = (mixers[index % len(mixers)] for index in range(config.depth))
        return [mixer.init_state((1,), config.width, length) for mixer in blocks]

    leaves = jax.tree.leaves(jax.eval_shape(states))
    return sum(leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in leaves)
