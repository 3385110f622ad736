"""Models built from mixers."""

from yb_jax.models.block import Block
from yb_jax.models.flow_classifier import EarlyExit, FlowClassifier, FlowState
from yb_jax.models.scaffold import SequenceClassifier

__all__ = ["Block", "EarlyExit", "FlowClassifier", "FlowState", "SequenceClassifier"]
