"""`make_config`: finds what the resolver needs, and checks what it gives."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from yb_jax.console import log_once, muted
from yb_jax.data import load_dataset
from yb_jax.data.config import Role
from yb_jax.data.registry import inapplicable, provider
from yb_jax.errors import UsageError
from yb_jax.files import as_text
from yb_jax.models.scaffold import require_enough_blocks
from yb_jax.training.objectives import OBJECTIVES
from yb_jax.training.settings.config import FIELDS, Config, with_role
from yb_jax.training.settings.mixers import LINEAR, MixerSpec
from yb_jax.training.settings.model import parameter_groups
from yb_jax.training.settings.parts import AUTO
from yb_jax.training.settings.recipes import Recipe, built_in, load_recipe, task_names
from yb_jax.training.settings.resolver import Layer, layers_for, resolve
from yb_jax.training.settings.suitability import require_causal, require_packable
from yb_jax.training.store.inheriting import inheriting
from yb_jax.training.store.mixer_copy import unchanged_mixer
from yb_jax.training.store.workdir import read_info

_FEW_SERIES = 1000


def make_config(
    task: str = "", mixer: Any = None, preset: str = "quick", **overrides: Any
) -> Config:
    """Resolves a run: the shared preset, the recipe, its table for this mixer, then `overrides`.

    >>> config = make_config("induction", "s4d_lin", steps=50, options={"num_modes": 8})
    >>> config.steps, config.options["num_modes"], config.length
    (50, 8, 256)

    Args:
        task: a task's name or a recipe's path. Leave it out to train on `data=`, which is then
            read, since a small set of series gets a recipe of its own.
        mixer: a name in `MIXERS`, `MODULE:CLASS`, `FILE.py:CLASS`, a hybrid `A+B` of these, or
            a class. By default `yb`, or that of the run `init_from`.
        preset: `quick`, `standard`, `paper`, `lra`, or another that the recipe defines.
        **overrides: any other field of `Config`. `options` go to the mixer.
    """
    if start := overrides.get("init_from"):
        overrides["init_from"] = start = _absolute(start)
        if mixer is None:
            mixer = unchanged_mixer(read_info(Path(start)).config, Path(start), "")
    config = configured(task, MixerSpec.parse("yb" if mixer is None else mixer), preset, overrides)
    config = inheriting(config) if start else config
    require_applicable([config], overrides)
    if load_recipe(task).match == "parameters" and not is_sized(config) and config.mixer != LINEAR:
        log_once(f"Beside larger mixers, a sweep would widen {config.spec.name}; see --parameters.")
    return config


def configured(
    task: str, spec: MixerSpec, preset: str, flags: dict[str, Any], tuned: bool = True
) -> Config:
    """One run of a command that may have others. See `resolve`."""
    task, data = as_text("task", task), as_text("data", flags.get("data"))
    if not task and not data:
        raise UsageError(f"Give --data=PATH, or --task= one of: {', '.join(task_names())}.")
    recipe = load_recipe(task)
    flags = {**flags, "task": recipe.name if task else _name_of(_absolute(data)), "preset": preset}
    flags |= {name: _absolute(flags[name]) for name in ("data", "data_dir") if flags.get(name)}
    layers = layers_of(recipe, preset, str(spec))
    config = resolve(layers, flags, spec, tuned)
    if not task and preset == "quick" and (small := _recipe_for_few(config)):
        log_once("These are few series, so the recipe for small data applies.")
        layers = layers_of(built_in(small), preset, str(spec))
        config = resolve(layers, flags, spec, tuned)

    # These fail now, not after the data has loaded.
    source = provider(config.source)
    if data and not source.takes_data:
        raise UsageError(
            f"The task {recipe.name} has its own data. Use --data_dir, or drop --task."
        )
    require_enough_blocks(len(config.spec.parts), config.depth)
    if OBJECTIVES[source.objective].needs_causality:
        require_causal(config)
        if config.pack:
            require_packable(config)
    return config


def is_sized(config: Config) -> bool:
    """Whether a recipe or a flag has already said how its MLP makes it match other models."""
    return bool(config.parameters) or "mlp_extra" in config.origins


def layers_of(recipe: Recipe, preset: str, mixer: str) -> list[Layer]:
    return layers_for(built_in("_shared"), recipe, preset, mixer)


def require_applicable(configs: Sequence[Config], overrides: dict[str, Any]) -> None:
    """Refuses a setting of the user's that none of these runs would use."""
    for name in sorted(set(overrides).intersection(*map(inapplicable, configs))):
        if overrides[name] != FIELDS[name].default:
            tasks = " or ".join(dict.fromkeys(config.task for config in configs))
            raise UsageError(f"--{name} does not apply to {tasks}. Drop it.")
    if overrides.get("max_pole_rate", Config.max_pole_rate) != Config.max_pole_rate and not any(
        {"pole", "decayed_pole"} & parameter_groups(config) for config in configs
    ):
        mixers = " or ".join(dict.fromkeys(config.spec.name for config in configs))
        raise UsageError(f"--max_pole_rate governs no parameter of {mixers}. Drop it.")
    if str(overrides.get("period", 0)) not in ("0", AUTO) and not any(
        c.spec.uses_period for c in configs
    ):
        mixers = " or ".join(dict.fromkeys(config.spec.name for config in configs))
        raise UsageError(f"{mixers} has no use for --period. Drop it.")
    if all(config.mixer == LINEAR for config in configs):
        for name in (name for name in with_role(Role.BLOCK) if name in overrides):
            log_once(f"{LINEAR} has no blocks, so --{name} changes nothing.")
    for name, group in (("filter_factor", "filter"), ("position_factor", "position")):
        if overrides.get(name, 1) != 1 and not any(group in parameter_groups(c) for c in configs):
            log_once(f"--{name} governs no parameter of this model, and changes nothing.")
    if overrides.get("mlp_extra") and all(c.parameters or not c.mlp_ratio for c in configs):
        raise UsageError("--mlp_extra does nothing with --parameters, or with no MLP. Drop it.")


def _recipe_for_few(config: Config) -> str:
    """Its name, if it applies. The file decides, however much of it the flags take."""
    try:
        with muted():
            dataset = load_dataset(
                dataclasses.replace(config, train_size=0, val_size=0, test_size=0)
            )
    except (UsageError, OSError):
        return ""  # Training will say what is wrong.
    layout = dataset.preprocessing.layout
    if layout.kind != "series" or layout.label_channels or len(dataset.train) > _FEW_SERIES:
        return ""
    return "_small_regression" if layout.is_numeric else "_small_series"


def _absolute(path: Any) -> str:
    text = as_text("data", path)
    return text if text.startswith("tfds:") else os.path.abspath(Path(text).expanduser())


def _name_of(data: str) -> str:
    return data if data.startswith("tfds:") else Path(data.removesuffix(".gz")).stem
