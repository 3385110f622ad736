"""The one rule that gives a run its settings. It reads no file and no data.

shared preset  <  recipe  <  the recipe's table for this mixer  <  the user's flags
"""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from yb_jax.data.config import Role
from yb_jax.data.registry import provider
from yb_jax.errors import UsageError, require_choice
from yb_jax.training.objectives import OBJECTIVES
from yb_jax.training.settings.config import (
    CODE,
    FIELDS,
    FLAG,
    OPTION,
    SIZES,
    Config,
    unknown_name,
    with_role,
)
from yb_jax.training.settings.mixers import MixerSpec, require_options, short_name, sources_of
from yb_jax.training.settings.recipes import TUNED, Recipe, dotted

_NOT_SETTINGS = ("mixers", "tune", TUNED)


class Layer(NamedTuple):
    """A table of settings. `own` says that it is for one mixer alone."""

    table: dict[str, Any]
    origin: str
    own: bool = False
    built_in: bool = True


def layers_for(shared: Recipe, recipe: Recipe, preset: str, mixer: str) -> list[Layer]:
    """The tables that apply, weakest first.

    A hybrid takes its parts' options and axes, and any table under its own name.
    """
    require_choice("preset", preset, {**shared.presets, **recipe.presets})
    layers, parts = [], sources_of(mixer)
    for owner, origin in ((shared, "shared preset"), (recipe, "recipe")):
        tables = owner.settings, owner.presets.get(preset, {})
        layers += [Layer(table, origin, False, owner.built_in) for table in tables]
        for by_mixer in (table.get("mixers", {}) for table in tables):
            own = [_as_part(by_mixer.get(part, {}), part) for part in parts if len(parts) > 1]
            for table in (*own, by_mixer.get(mixer, {})):
                layers.append(Layer(table, f"{origin}, for this mixer", True, owner.built_in))
    return layers


def resolve(
    layers: Sequence[Layer], flags: dict[str, Any], spec: MixerSpec, tuned: bool = True
) -> Config:
    """A config that knows each value's origin. Without `tuned`, it is where tuning starts."""
    values: dict[str, Any] = {}
    origins: dict[str, str] = {}
    chosen: dict[str, Any] = {}

    def lay(table: dict[str, Any], origin: str, marked: Sequence[str] = ()) -> None:
        changes = _flat(table, spec)
        changes = ({"steps": 0} if "epochs" in changes else {}) | changes
        for name, value in copy.deepcopy(changes).items():
            if name not in marked:
                values[name], origins[name] = value, origin
            elif tuned:
                values[name], origins[name], chosen[name] = value, f"{origin}, tuned", value

    for table, origin, *_ in layers:
        settings = {name: value for name, value in table.items() if name not in _NOT_SETTINGS}
        lay(settings, origin, table.get(TUNED, ()))
    sizes = {name: values.get(name, FIELDS[name].default) for name in SIZES}
    lay({**flags, "mixer": str(spec)} | ({CODE: spec.fingerprint} if spec.codes else {}), FLAG)
    if OBJECTIVES[provider(values.get("source", "file")).objective].prefers_causality:
        unset = (key for key in spec.keys_for("causal") if OPTION + key not in values)
        lay({"options": dict.fromkeys(unset, True)}, "the task's objective")

    options = {k.removeprefix(OPTION): v for k, v in values.items() if k.startswith(OPTION)}
    config = Config(**{k: v for k, v in values.items() if k in FIELDS}, options=options)
    # Unlike --noremat, leaving remat out leaves the choice to the trainer.
    inherited = {
        name: value
        for name, value in (config.settings() | {"remat": config.remat}).items()
        if origins.get(name) != FLAG and name not in with_role(Role.NAME)
    }
    return dataclasses.replace(
        config, inherited=inherited, origins=origins, tuned_for=chosen and sizes | chosen
    )


def _flat(table: dict[str, Any], spec: MixerSpec) -> dict[str, Any]:
    """Checked, and spelled as in `Config.settings`."""
    for name in table.keys() - FIELDS.keys():
        raise unknown_name("setting", name, list(FIELDS))
    if not isinstance(options := table.get("options", {}), dict):
        raise UsageError(f"options must be a table of the mixer's options, not {options!r}.")
    options = {k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}
    options = dotted(options) if len(spec.parts) > 1 else options
    require_options([spec], options)
    own = {OPTION + name: value for name, value in spec.share_of(options).items()}
    return {name: value for name, value in table.items() if name != "options"} | own


def _as_part(table: dict[str, Any], part: str) -> dict[str, Any]:
    """What was tuned for a mixer alone says nothing of a hybrid."""

    def named(options: Any) -> dict[str, Any]:
        if not isinstance(options, dict):
            raise UsageError(f"The options of {part} must be a table, not {options!r}.")
        return {f"{short_name(part)}.{name}": value for name, value in options.items()}

    tuned = {f"{short_name(part)}.{name.removeprefix(OPTION)}" for name in table.get(TUNED, ())}
    options = {k: v for k, v in named(table.get("options", {})).items() if k not in tuned}
    axes = {name: v for name, v in table.get("tune", {}).items() if name != "learning_rate"}
    return {"options": options, "tune": axes | {"options": named(axes.get("options", {}))}}
