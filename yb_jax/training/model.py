"""From a config to the model that it trains."""

import flax.linen as nn
import jax.numpy as jnp

from yb_jax.data.source import Layout
from yb_jax.training.config import Config
from yb_jax.training.mixers import mixer_factory
from yb_jax.training.objectives import OBJECTIVES


def build_model(config: Config, layout: Layout) -> nn.Module:
    return OBJECTIVES[layout.objective].model(
        layout,
        mixer=mixer_factory(config.mixer, config.options),
        width=config.width,
        depth=config.depth,
        mlp_ratio=config.mlp_ratio,
        dropout=config.dropout,
        gate=config.gate,
        position_scale=config.position_scale,
        positions=config.positions,
        pool=config.pool,
        dtype=jnp.dtype(config.dtype),
        remat=config.remat,
    )
