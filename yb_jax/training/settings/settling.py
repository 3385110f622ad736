"""The settings that need the data. Only settled values are stored and compared."""

from yb_jax.console import log_once
from yb_jax.data import Dataset
from yb_jax.data.period import measure_period
from yb_jax.data.source import CLASSIFICATION
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.mixers import LINEAR
from yb_jax.training.settings.parts import AUTO
from yb_jax.training.settings.suitability import UnsuitedError


def settle(config: Config, dataset: Dataset) -> Config:
    """`config` with a number for its period, which is 0 if its mixer has no use for one.

    Raises:
        UnsuitedError: if it is `linear`, and the data is not numbers with one label an example.
    """
    layout = dataset.preprocessing.layout
    if config.mixer == LINEAR and (layout.vocab_size or layout.objective != CLASSIFICATION):
        raise UnsuitedError(
            f"{LINEAR} takes numbers with one label for each example, unlike {config.task}",
            "Drop it, or use the control none.",
        )
    period = config.period if config.spec.uses_period else 0
    if period == AUTO:
        period = measure_period(dataset.train)
        if not layout.vocab_size:
            found = f"a period of {period:,} steps" if period else "no period"
            log_once(f"The training inputs of {config.task} have {found}. --period overrides that.")
    if period == config.period:
        return config
    origin = "the data" if config.spec.uses_period else "the mixer has no use for one"
    change = config.with_settings if "period" in config.given() else config.with_defaults
    return change({"period": period}, origin)


def suits_linear(dataset: Dataset) -> bool:
    """Whether a default table has that control: the inputs are numbers of one shape."""
    layout = dataset.preprocessing.layout
    is_fixed = not (layout.vocab_size or dataset.train.has_padding)
    return is_fixed and layout.objective == CLASSIFICATION
