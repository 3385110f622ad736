"""What a task asks of a model. A data set's `Layout` names its objective."""

from yb_jax.training.objectives.base import Objective
from yb_jax.training.objectives.classification import Classification

OBJECTIVES: dict[str, Objective] = {
    "classification": Classification(),
}
