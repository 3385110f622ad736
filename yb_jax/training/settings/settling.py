"""The settings that need the data. Only settled values are stored and compared."""

import dataclasses

from yb_jax.console import log_once
from yb_jax.data import Dataset
from yb_jax.data.period import measure_period
from yb_jax.data.registry import unused_with
from yb_jax.data.source import CLASSIFICATION
from yb_jax.errors import UsageError
from yb_jax.training.settings.config import FIELDS, OPTION, Config
from yb_jax.training.settings.mixers import LINEAR, sources_of
from yb_jax.training.settings.parts import AUTO
from yb_jax.training.settings.suitability import UnsuitedError, examine_own_mixers, require_causal


def settle(config: Config, dataset: Dataset) -> Config:
    """`config` with a number for its period, and causal if the data has a label at each step.

    Raises:
        UnsuitedError: if the mixer cannot take such data.
    """
    layout = dataset.preprocessing.layout
    for name in unused_with(layout) & {*config.given()}:
        if getattr(config, name) != FIELDS[name].default:
            raise UsageError(f"--{name} does not apply to labels such as these. Drop it.")
    if config.mixer == LINEAR and (layout.vocab_size or layout.objective != CLASSIFICATION):
        raise UnsuitedError(
            f"{LINEAR} takes numbers with one label for each example, unlike {config.task}",
            "Drop it, or use the control none.",
        )
    if layout.label_channels and not config.look_ahead:
        config = _causal(config)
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


def _causal(config: Config) -> Config:
    if config.fill_gaps == "linear":
        raise UsageError("--fill_gaps=linear reads later steps. Use previous, or add --look_ahead.")
    asked = config
    if "yb" in (sources := sources_of(config.mixer)):
        own = [key for key in config.options if key.startswith("yb.") or len(sources) == 1]
        if any(OPTION + key in config.given() for key in own):
            raise UsageError("yb reads later steps. Drop its options, or add --look_ahead.")
        log_once("yb reads later steps, so yb_causal takes its place. --look_ahead keeps yb.")
        mixer = "+".join("yb_causal" if source == "yb" else source for source in sources)
        options = {key: value for key, value in config.options.items() if key not in own}
        config = dataclasses.replace(config, mixer=mixer, options=options)
    switches = {OPTION + key: True for key in config.spec.keys_for("causal")}
    config = config.with_defaults(switches, "a label at each step")
    if config.init_from and config.settings() != asked.settings():
        raise UsageError(f"{config.init_from} reads later steps. Add --look_ahead to go on so.")
    require_causal(config, "Or add --look_ahead.")
    examine_own_mixers(config, causal=True)
    return config


def suits_linear(dataset: Dataset) -> bool:
    """Whether a default table has that control: the inputs are numbers of one shape."""
    layout = dataset.preprocessing.layout
    is_fixed = not (layout.vocab_size or dataset.train.has_padding)
    return is_fixed and layout.objective == CLASSIFICATION
