"""What a task asks of a model. A data set's `Layout` names its objective."""

from yb_jax.data.source import CLASSIFICATION, LANGUAGE, PER_STEP, PER_TOKEN, Layout
from yb_jax.training.objectives.base import Objective
from yb_jax.training.objectives.classification import Classification
from yb_jax.training.objectives.language import Language, TokenLanguage
from yb_jax.training.objectives.per_token import PerStep, PerToken
from yb_jax.training.objectives.regression import Regression

TOKEN_LANGUAGE, REGRESSION = "token_language", "regression"
OBJECTIVES: dict[str, Objective] = {
    CLASSIFICATION: Classification(),
    PER_TOKEN: PerToken(),
    PER_STEP: PerStep(),
    REGRESSION: Regression(),
    LANGUAGE: Language(),
    TOKEN_LANGUAGE: TokenLanguage(),
}


def name_of_objective(layout: Layout) -> str:
    if layout.is_numeric:
        return REGRESSION
    has_ids = (layout.objective, layout.kind) == (LANGUAGE, "tokens")
    return TOKEN_LANGUAGE if has_ids else layout.objective


def objective_of(layout: Layout) -> Objective:
    if layout.is_numeric:
        return Regression(layout.target_mean, layout.target_scale)
    return OBJECTIVES[name_of_objective(layout)]
