"""From what the user asked for to the cells of a plan. It loads the data, and writes nothing."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from yb_jax.comparison.plan.axes import axes_of, listed_axes, rates_of
from yb_jax.comparison.plan.cells import Cell, cell_name
from yb_jax.comparison.plan.precedent import Precedent, edit_of
from yb_jax.comparison.plan.tuning import RATE, SPARE_TRIALS, Search, Tuning
from yb_jax.console import say
from yb_jax.data import DataConfig, Dataset, load_dataset
from yb_jax.data.source import Layout
from yb_jax.errors import UsageError
from yb_jax.files import explained
from yb_jax.training.engine.stretching import FAR
from yb_jax.training.objectives import objective_of
from yb_jax.training.settings.config import OPTION, Config
from yb_jax.training.settings.making import configured, is_sized, require_applicable
from yb_jax.training.settings.mixers import LINEAR, MixerSpec, require_options
from yb_jax.training.settings.model import build_model, count_parameters
from yb_jax.training.settings.recipes import Recipe, load_recipe
from yb_jax.training.settings.settling import settle, suits_linear
from yb_jax.training.settings.suitability import UnsuitedError

# Attention takes longest, so it starts at once.
DEFAULT_MIXERS = ("yb", "transformer", "yb_circuit", "s4d_lin", "lru", "fnet", "gated_conv", "none")
MATCHES = ("parameters", "none")
_SHORT_TRIAL = 1 / 3


class Request(NamedTuple):
    """The arguments of `sweep` that decide what its cells are."""

    mixers: Sequence[Any] | None
    preset: str
    overrides: dict[str, Any]
    tune: bool = False
    rates: Sequence[float] | None = None
    trial_steps: int = 0
    match: str = ""
    against: str = ""


class Terms(NamedTuple):
    """What the rows of another sweep had, and so what a row beside them gets.

    Attributes:
        origin: that sweep, as messages name it.
        settings: those that all of its rows share, and the `parameters` that they were matched to.
        fingerprint: of their data.
        tuning: one row's trials, if they were tuned.
        axes: the settings that their trials varied.
    """

    origin: str
    settings: dict[str, Any]
    fingerprint: str
    tuning: Tuning | None
    axes: frozenset[str]


class DataError(Exception):
    """A task's data cannot be had. The cause says why."""


def requested(tasks: Sequence[str], request: Request, lenient: bool) -> dict[str, list[Config]]:
    """Each task's configs. A mixer that a task refuses is left out if `lenient`, or a default."""
    recipes = {task: load_recipe(task) for task in tasks}
    specs = {
        task: dict.fromkeys(
            map(
                MixerSpec.parse,
                _or_default(request.mixers, recipe.compare or (*DEFAULT_MIXERS, LINEAR)),
            )
        )
        for task, recipe in recipes.items()
    }
    options = request.overrides.get("options", {})
    require_options([spec for listed in specs.values() for spec in listed], options)
    configs: dict[str, list[Config]] = {}
    for task, listed in specs.items():
        for spec in listed:
            own = {**request.overrides, "options": spec.share_of(options)}
            try:
                config = configured(task, spec, request.preset, own, tuned=not request.tune)
            except UnsuitedError as error:
                if not lenient and request.mixers is not None:
                    raise
                say(f"Leaving {spec.name} out of {recipes[task].name}: {error.cause}.")
            else:
                configs.setdefault(task, []).append(config)
    if not (every := [config for listed in configs.values() for config in listed]):
        raise UsageError("A sweep needs a mixer. Name one in --mixers.")
    for first, second in itertools.combinations(every, 2):
        if cell_name(first) == cell_name(second):
            clash = dict.fromkeys(config.mixer for config in (first, second))
            raise UsageError(
                f"{' and '.join(clash) if len(clash) > 1 else 'Two tasks'} would share the folder"
                f" {cell_name(first)}. Give them distinct names."
            )
    require_applicable(every, request.overrides)
    for task in configs if request.tune else ():
        rates_of(
            recipes[task], configs[task][0], request.rates
        )  # Refused before any data is loaded.
    return configs


def plan_task(
    task: str, configs: list[Config], request: Request, workdir: Path, terms: Terms | None = None
) -> list[Cell]:
    """One task's cells, continuing those that `workdir` holds, on any `terms`.

    Raises:
        DataError: if the task's data cannot be loaded.
    """
    recipe = load_recipe(task)
    precedents = [Precedent.read(workdir, config) for config in configs]
    request = request._replace(tune=True) if terms and terms.tuning else request
    # A folder without plans knew of no tuned choices.
    if (terms and request.tune) or not all(precedent.is_planned for precedent in precedents):
        flags = [{**request.overrides, "options": _given_options(c)} for c in configs]
        pairs = zip(configs, flags, strict=True)
        configs = [configured(task, c.spec, c.preset, own, tuned=False) for c, own in pairs]
    # An axis may change a mixer's size, so tuning matches each trial anew.
    if request.match or (request.tune and recipe.match == "parameters"):
        configs = [c.with_defaults({"mlp_extra": 0, "parameters": 0}, "matching") for c in configs]
    if terms:
        sized = terms.settings | ({"mlp_extra": 0} if terms.settings["parameters"] else {})
        unsized = {k: v for k, v in sized.items() if k not in ("parameters", "mlp_extra")}
        configs = [
            c.with_defaults(unsized if c.mixer == LINEAR else sized, terms.origin) for c in configs
        ]
    configs = [p.settings(recipe, config) for p, config in zip(precedents, configs, strict=True)]
    datasets = _datasets(configs)
    is_default = request.mixers is None and not recipe.compare
    if is_default and configs[-1].mixer == LINEAR and not suits_linear(datasets[-1]):
        configs, datasets, precedents = configs[:-1], datasets[:-1], precedents[:-1]
    each = zip(precedents, configs, datasets, strict=True)
    configs = [p.settings(recipe, settle(config, dataset)) for p, config, dataset in each]
    layouts = [dataset.preprocessing.layout for dataset in datasets]
    if terms is None:
        configs = _matched(recipe, configs, layouts, precedents, request)
    elif others := {dataset.fingerprint for dataset in datasets} - {terms.fingerprint}:
        raise UsageError(
            f"This data of {configs[0].task} is not that of {terms.origin}: its fingerprint is"
            f" {others.pop()}, not {terms.fingerprint}. Drop --against, and train the rivals too."
        )
    cells = []
    for config, dataset, precedent in zip(configs, datasets, precedents, strict=True):
        steps = config.total_steps(len(dataset.train))
        edit = edit_of(workdir, config)
        cell = Cell(config, None, dataset.fingerprint, steps, recipe.solved_at, edit)
        if request.tune:
            search = precedent.search(recipe, cell, request.rates, request.trial_steps)
            cell = dataclasses.replace(cell, search=search)
        cells.append(cell)
    if not request.tune:
        return cells
    searched = _searched(recipe, cells, datasets, precedents[0], request)
    if terms is None or terms.tuning is None:
        return searched
    both = zip(cells, searched, strict=True)
    return [begun if begun.search else _as_on(terms, recipe, new, request) for begun, new in both]


def _as_on(terms: Terms, recipe: Recipe, cell: Cell, request: Request) -> Cell:
    """With the rivals' trials, and of the axes that any mixer has only those that they had."""
    search, theirs = cell.search, terms.tuning
    assert search and theirs
    listed = listed_axes(recipe, cell.config)
    new = {name for axis, layer in listed if not layer.own for name in axis[0]} - terms.axes
    own = [axis for axis in search.axes if not new & axis[0].keys()]
    count = sum(not trial.final for trial in theirs.trials)
    is_free = request.rates is None and len(search.rates) > 1
    search = dataclasses.replace(
        search, rates=theirs.rates if is_free else search.rates, steps=theirs.steps, axes=own
    )
    if (needed := search.needed) > count:
        raise UsageError(
            f"The rates and axes of {cell.name} need {needed} first trials, and the rows of"
            f" {terms.origin} had {count}. Drop some."
        )
    search = dataclasses.replace(search, count=count if len(search.rates) > 1 else needed)
    return dataclasses.replace(cell, search=search)


def _given_options(config: Config) -> dict[str, Any]:
    return {k: v for k, v in config.options.items() if OPTION + k in config.given()}


def _or_default(mixers: Sequence[str] | None, default: Sequence[str]) -> Sequence[str]:
    return default if mixers is None else mixers


def _datasets(configs: list[Config]) -> list[Dataset]:
    keys = [
        tuple(getattr(c, field.name) for field in dataclasses.fields(DataConfig)) for c in configs
    ]
    try:
        loaded = {key: load_dataset(c) for key, c in dict(zip(keys, configs, strict=True)).items()}
    except (UsageError, OSError) as error:
        raise DataError(explained(error)) from error
    return [loaded[key] for key in keys]


def _matched(
    recipe: Recipe,
    configs: list[Config],
    layouts: list[Layout],
    precedents: list[Precedent],
    request: Request,
) -> list[Config]:
    """With the largest model's `parameters` for each that is to be matched, and is not yet."""
    begun = [cell.config for precedent in precedents for cell in precedent.cells.values()]
    match = request.match
    was = MATCHES[not any(config.parameters or config.mlp_extra for config in begun)]
    if begun and match not in ("", was):
        raise UsageError(
            f"{precedents[0].folder.parent} began with --match={was}. Repeat that, or choose"
            " another --workdir."
        )
    target = max((config.parameters for config in begun), default=0)
    is_open = bool(target or match or request.tune)
    loose = [config.mixer != LINEAR and (is_open or not is_sized(config)) for config in configs]
    if not target and any(loose) and (was if begun else match or recipe.match) == "parameters":
        if not match and not all(config.mlp_ratio for config in configs):
            say(f"The models of {recipe.name} have no MLP, so their parameters are not matched.")
            return configs
        for config, layout in zip(configs, layouts, strict=True):
            if config.mixer == LINEAR:
                continue
            with contextlib.suppress(Exception):  # A broken mixer's runs will say what is wrong.
                target = max(target, count_parameters(build_model(config, layout), layout))
    sizes = (
        p.own.config.parameters if p.own else target * n
        for p, n in zip(precedents, loose, strict=True)
    )
    return [
        config.with_defaults({"parameters": size, "mlp_extra": 0}, "matching") if size else config
        for config, size in zip(configs, sizes, strict=True)
    ]


def _searched(
    recipe: Recipe,
    cells: list[Cell],
    datasets: list[Dataset],
    precedent: Precedent,
    request: Request,
) -> list[Cell]:
    """Gives each cell that has no search a new one, all with equally many trials."""
    sibling, searches, cells = precedent.sibling_search(), {}, list(cells)
    for index, (cell, dataset) in enumerate(zip(cells, datasets, strict=True)):
        if cell.search is None:
            if request.rates is not None and RATE in cell.config.given():
                raise UsageError("--learning_rate fixes the rate, and --rates tunes it. Drop one.")
            layout = dataset.preprocessing.layout
            short = 0 if cell.solved_at else math.ceil(_SHORT_TRIAL * cell.steps)
            steps = sibling.steps if sibling else request.trial_steps or short
            rates, objective = rates_of(recipe, cell.config, request.rates), objective_of(layout)
            chance = _chance(dataset) if cell.solved_at and objective.metric == "accuracy" else 0.0
            axes = axes_of(recipe, cell.config, layout)
            searches[index] = Search(
                rates,
                steps,
                FAR if cell.config.longest else objective.metric,
                objective.sign,
                axes,
                chance=chance,
            )
    spare = 0 if recipe.trials else SPARE_TRIALS
    needed = (search.needed + spare for search in searches.values())
    count = max([*needed, recipe.trials, sibling.count if sibling else 0])
    for index, search in searches.items():
        own = count if len(search.rates) > 1 else search.needed  # One rate is a fixed rate.
        cells[index] = dataclasses.replace(
            cells[index], search=dataclasses.replace(search, count=own)
        )
    return cells


def _chance(dataset: Dataset) -> float:
    """Three standard errors above the best constant guess on the validation set."""
    objective = objective_of(dataset.preprocessing.layout)
    guess = objective.constant_guess(dataclasses.replace(dataset, test=dataset.val))
    return round(guess + 3 * math.sqrt(guess * (1 - guess) / len(dataset.val)), 4)
