"""AdamW with warm-up, cosine decay, clipping and parameter groups."""

from typing import Any

import optax

from yb_jax.layers.groups import param_groups
from yb_jax.training.settings.config import Config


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
        weight_decay: applies to the groups `weight` and `filter`; see `param_groups`.
        clip: the largest global gradient norm; 0 for no clipping.
        filter_factor, position_factor: factors on the rates of those groups.
        max_pole_rate: a ceiling on the peak rate of the group `pole`.
    """
    warmup_steps = min(round(warmup * steps), steps - 1)

    def adamw(peak: float, decay: float = 0.0) -> optax.GradientTransformation:
        # The first step is above zero, so that no batch is wasted.
        first = peak / (warmup_steps + 1)
        schedule = optax.warmup_cosine_decay_schedule(first, peak, warmup_steps, steps)
        return optax.adamw(schedule, weight_decay=decay)

    groups: dict[Any, optax.GradientTransformation] = {
        "weight": adamw(learning_rate, weight_decay),
        "no_decay": adamw(learning_rate),
        "filter": adamw(learning_rate * filter_factor, weight_decay / filter_factor),
        "pole": adamw(min(learning_rate, max_pole_rate)),
        "recurrence": adamw(learning_rate / 2),
        "position": adamw(learning_rate * position_factor),
    }
    clipping = optax.clip_by_global_norm(clip) if clip else optax.identity()
    return optax.chain(clipping, optax.multi_transform(groups, param_groups))


def optimizer_for(config: Config, steps: int) -> optax.GradientTransformation:
    return make_optimizer(
        config.learning_rate,
        steps,
        warmup=config.warmup,
        weight_decay=config.weight_decay,
        clip=config.clip,
        filter_factor=config.filter_factor,
        position_factor=config.position_factor,
        max_pole_rate=config.max_pole_rate,
    )
