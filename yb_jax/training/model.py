"""From a config to the model that it trains."""

import jax.numpy as jnp

from yb_jax.data.source import Layout
from yb_jax.models import SequenceClassifier
from yb_jax.training.config import Config
from yb_jax.training.mixers import mixer_factory


def build_model(config: Config, layout: Layout) -> SequenceClassifier:
    return SequenceClassifier(
        mixer=mixer_factory(config.mixer, config.options),
        num_classes=len(layout.label_names),
        vocab_size=layout.vocab_size,
        paired=layout.paired,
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
