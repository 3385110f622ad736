"""Models built from mixers."""

from yb_jax.models.block import Block
from yb_jax.models.classifier import SequenceClassifier
from yb_jax.models.flow_classifier import EarlyExit, FlowClassifier, FlowState
from yb_jax.models.sampling import sample
from yb_jax.models.token_model import TokenModel

__all__ = [
    "Block",
    "EarlyExit",
    "FlowClassifier",
    "FlowState",
    "SequenceClassifier",
    "TokenModel",
    "sample",
]
