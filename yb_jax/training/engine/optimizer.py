"""AdamW with warm-up, cosine decay, clipping and parameter groups."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from yb_jax.errors import UsageError, require_number, require_positive, require_whole
from yb_jax.layers.groups import param_groups
from yb_jax.training.settings.config import Config


class Hyperparameters(NamedTuple):
    """The settings that a training step takes as arguments, so that one program serves them all."""

    learning_rate: Any = 1e-3
    steps: Any = 1
    warmup_steps: Any = 0
    weight_decay: Any = 0.0
    clip: Any = 0.0
    filter_factor: Any = 1.0
    position_factor: Any = 1.0
    max_pole_rate: Any = 1e-3
    label_smoothing: Any = 0.0

    @classmethod
    def of(cls, config: Config, steps: int) -> "Hyperparameters":
        shared = {name: getattr(config, name) for name in cls._fields[3:]}
        return cls(config.learning_rate, steps, _warmup_steps(config.warmup, steps), **shared)


def make_optimizer(
    learning_rate: float,
    steps: int,
    *,
    warmup: float = 0.1,
    weight_decay: float = 0.05,
    clip: float = 1.0,
    filter_factor: float = 1.0,
    position_factor: float = 1.0,
    max_pole_rate: float = 1e-3,
) -> optax.GradientTransformation:
    """The trainer's optimiser. It takes any tree of parameters, a user's own model's too.

    Args:
        learning_rate: the peak rate.
        steps: the length of the schedule, which ends at zero.
        warmup: the fraction of the steps spent on a linear warm-up.
        weight_decay: applies to the groups `weight`, `filter` and `decayed_pole`; see
            `param_groups`.
        clip: the largest global gradient norm; 0 for no clipping.
        filter_factor, position_factor: factors on the rates of those groups.
        max_pole_rate: a ceiling on the peak rate of the poles.
    """
    require_whole(1, steps=steps)
    require_number(learning_rate=learning_rate, warmup=warmup, weight_decay=weight_decay)
    require_number(filter_factor=filter_factor, position_factor=position_factor)
    require_number(finite=False, clip=clip, max_pole_rate=max_pole_rate)
    require_positive(filter_factor=filter_factor)
    if warmup > 1:
        raise UsageError(f"warmup is a fraction of the steps, from 0 to 1, not {warmup}.")
    factors = (filter_factor, position_factor, max_pole_rate)
    return adamw(
        Hyperparameters(
            learning_rate, steps, _warmup_steps(warmup, steps), weight_decay, clip, *factors
        )
    )


def adamw(hyper: Hyperparameters) -> optax.GradientTransformation:
    """The optimiser for these settings, which may be traced. Its state does not hold them."""

    def at(peak: Any, decay: Any = 0.0) -> optax.GradientTransformation:
        return optax.adamw(lambda step: peak * _schedule(step, hyper), weight_decay=decay)

    def by_group(tree: Any) -> optax.GradientTransformation:
        rate, decay = hyper.learning_rate, hyper.weight_decay
        pole_rate = jnp.minimum(rate, hyper.max_pole_rate)
        groups: dict[Any, optax.GradientTransformation] = {
            "weight": at(rate, decay),
            "no_decay": at(rate),
            "filter": at(rate * hyper.filter_factor, decay / hyper.filter_factor),
            "pole": at(pole_rate),
            "recurrence": at(rate / 2),
            "position": at(rate * hyper.position_factor),
        }
        # Even an empty group has a state, and stored checkpoints hold exactly the six above.
        if "decayed_pole" in jax.tree.leaves(param_groups(tree)):
            groups["decayed_pole"] = at(pole_rate, decay)
        return optax.chain(
            optax.clip_by_global_norm(jnp.where(hyper.clip > 0, hyper.clip, math.inf)),
            optax.multi_transform(groups, param_groups),
        )

    def update(grads: Any, state: Any, params: Any = None, **extra: Any) -> Any:
        return by_group(grads).update(grads, state, params)

    return optax.GradientTransformationExtraArgs(lambda p: by_group(p).init(p), update)


def _warmup_steps(fraction: float, steps: int) -> int:
    return min(round(float(fraction) * int(steps)), int(steps) - 1)


def _schedule(step: Any, hyper: Hyperparameters) -> jax.Array:
    """The share of the peak rate. The first step is above zero, so that no batch is wasted."""
    cooled = jnp.minimum((step - hyper.warmup_steps) / (hyper.steps - hyper.warmup_steps), 1)
    warming = (step + 1) / (hyper.warmup_steps + 1)
    return jnp.where(step < hyper.warmup_steps, warming, (1 + jnp.cos(jnp.pi * cooled)) / 2)
