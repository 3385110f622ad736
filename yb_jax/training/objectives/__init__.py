"""What a task asks of a model. A data set's `Layout` names its objective."""

from yb_jax.data.source import CLASSIFICATION, LANGUAGE, PER_TOKEN
from yb_jax.training.objectives.base import Objective
from yb_jax.training.objectives.classification import Classification
from yb_jax.training.objectives.language import Language
from yb_jax.training.objectives.per_token import PerToken

OBJECTIVES: dict[str, Objective] = {
    CLASSIFICATION: Classification(),
    PER_TOKEN: PerToken(),
    LANGUAGE: Language(),
}
