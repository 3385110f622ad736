"""What tuning may change for one mixer: the rates, and the axes that the recipes list."""

import math
from collections.abc import Sequence
from typing import Any

from yb_jax.comparison.plan.tuning import RATE, RATE_STEP, Settings, rounded
from yb_jax.console import say
from yb_jax.data.config import Role
from yb_jax.data.registry import inapplicable
from yb_jax.data.source import Layout
from yb_jax.errors import UsageError
from yb_jax.layers import MIXERS
from yb_jax.training.settings.config import OPTION, Config, format_settings, unknown_name, with_role
from yb_jax.training.settings.making import layers_of
from yb_jax.training.settings.mixers import LINEAR, MixerSpec, require_options
from yb_jax.training.settings.model import build_model, count_parameters
from yb_jax.training.settings.parts import OptimizerConfig
from yb_jax.training.settings.recipes import Recipe, dotted
from yb_jax.training.settings.resolver import Layer

AXES = with_role(Role.AXIS)
Axis = list[Settings]


def rates_of(recipe: Recipe, config: Config, given: Sequence[float] | None) -> list[float]:
    """The first rates to try: the user's, the recipe's, or three around the config's own."""
    around = [rounded(config.learning_rate * RATE_STEP**power) for power in (-1, 0, 1)]
    rates = [value for (value,) in _listed(recipe, config).get((RATE,), ([],))[0]] or around
    rates = [config.learning_rate] if RATE in config.given() else rates
    rates = rates if given is None else list(given)
    if not rates or not all(isinstance(r, int | float) and 0 < r < math.inf for r in rates):
        raise UsageError(
            f"The grid of rates is {rates}. Give numbers above 0, as in --rates=1e-3,1e-2."
        )
    return sorted({float(rate) for rate in rates})


def axes_of(recipe: Recipe, config: Config, layout: Layout) -> list[Axis]:
    """The other axes, each starting from the config's own value if it lists that.

    Raises for a value that cannot run, unless the library chose it with other sizes in mind.
    """
    defaults = {OPTION + name: value for name, value in config.spec.defaults.items()}
    present, found = (defaults | config.settings()).items(), []
    for axis, source in listed_axes(recipe, config):
        usable = []
        for change in axis:
            try:
                changed = config.with_settings(change)
                if change.keys() - vars(OptimizerConfig()).keys():
                    count_parameters(build_model(changed, layout), layout)
                usable.append(change)
            except UsageError as error:
                if not source.built_in:
                    raise
                say(f"Tuning of {config.spec.name} leaves out {format_settings(change)}: {error}")
        if usable:
            found.append(sorted(usable, key=lambda c: not all(i in present for i in c.items())))
    return found


def listed_axes(recipe: Recipe, config: Config) -> list[tuple[Axis, Layer]]:
    """The axes as the recipes have them. A setting that the user gave is fixed, and is no axis."""

    def keys(name: str) -> list[str]:
        """One axis moves all the parts of a hybrid that have the option."""
        own = config.spec.keys_for(name.removeprefix(OPTION))
        return [OPTION + key for key in own] if name.startswith(OPTION) else [name]

    found, fixed = [], {*config.given(), *inapplicable(config)}
    fixed |= {*with_role(Role.BLOCK)} if config.mixer == LINEAR else set()
    for names, (rows, source) in _listed(recipe, config).items():
        axis = [
            {key: value for name, value in zip(names, row, strict=True) for key in keys(name)}
            for row in rows
        ]
        is_idle = RATE in names or (names[0].endswith(".period_share") and not config.period)
        if axis[0] and not is_idle and not axis[0].keys() & fixed:
            found.append((axis, source))
    return found


def _listed(recipe: Recipe, config: Config) -> dict[tuple[str, ...], tuple[list[Any], Layer]]:
    """Each axis's settings, and the rows of their values. `"a, b" = [[1, 2], ...]` moves two."""

    def checked(name: str, value: Any, source: Layer) -> str:
        if not name.startswith(OPTION):
            if name not in AXES:
                raise unknown_name("axis", name, [*AXES, OPTION + "NAME"])
            return name
        others = map(MixerSpec.parse, () if source.own else MIXERS)
        require_options([config.spec, *others], {name.removeprefix(OPTION): value})
        keys = config.spec.keys_for(name.removeprefix(OPTION))
        return OPTION + keys[0] if len(keys) == 1 else name

    listed = {}
    for source in layers_of(recipe, config.preset, config.mixer):
        for key, values in dotted(source.table.get("tune", {})).items():
            names, rows = [name.strip() for name in key.split(",")], values
            if isinstance(values, list) and len(names) == 1:
                rows = [[value] for value in values]
            lists = [r for r in rows if isinstance(r, list)] if isinstance(rows, list) else []
            if lists != rows or {*map(len, lists)} != {len(names)}:
                example = "[a, b]" if len(names) == 1 else "[[a1, b1], [a2, b2]]"
                raise UsageError(
                    f"The axis {key} of {recipe.name} is {values!r}. List one or more values to"
                    f" try, as in {key} = {example}."
                )
            if RATE in names and len(names) > 1:
                raise UsageError(
                    f"In {recipe.name}, give {RATE} an axis of its own: it is searched first."
                )
            own = tuple(checked(n, v, source) for n, v in zip(names, rows[0], strict=True))
            listed[own] = rows, source
    return listed
