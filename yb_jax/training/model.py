"""From a config to the model that it trains."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax.numpy as jnp

from yb_jax.data.source import Layout
from yb_jax.training.config import Config
from yb_jax.training.mixers import mixer_factories, routed
from yb_jax.training.objectives import OBJECTIVES


def mixers_of(config: Config) -> tuple[Callable[..., Any], ...]:
    """What builds each part's mixer, with its options."""
    implied = routed(config.mixer, {"model_depth": config.depth})
    return mixer_factories(config.mixer, implied | routed(config.mixer, config.options))


def build_model(config: Config, layout: Layout) -> nn.Module:
    mixers = mixers_of(config)
    return OBJECTIVES[layout.objective].model(
        layout,
        mixer=mixers if len(mixers) > 1 else mixers[0],
        width=config.width,
        depth=config.depth,
        mlp_ratio=config.mlp_ratio,
        dropout=config.dropout,
        gate=config.gate,
        position_scale=config.position_scale,
        positions=config.positions,
        norm=config.norm,
        post_norm=config.post_norm,
        tie_dropout=config.tie_dropout,
        pool=config.pool,
        dtype=jnp.dtype(config.dtype),
        remat=config.remat,
    )
