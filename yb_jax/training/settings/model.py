"""From a config to the model that it trains."""

import flax.linen as nn
import jax.numpy as jnp

from yb_jax.data.source import Layout
from yb_jax.training.objectives import OBJECTIVES
from yb_jax.training.settings.config import Config


def build_model(config: Config, layout: Layout) -> nn.Module:
    mixers = config.spec.preferring(model_depth=config.depth).parts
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
