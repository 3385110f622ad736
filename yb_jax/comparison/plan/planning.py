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
from yb_jax.comparison.plan.joining import StoredPlans, given_options
from yb_jax.comparison.plan.tuning import RATE, SPARE_TRIALS, Search, Tuning
from yb_jax.console import say
from yb_jax.data import DataConfig, Dataset, load_dataset
from yb_jax.errors import UsageError
from yb_jax.files import explained
from yb_jax.training.engine.extrapolation import FAR_ACCURACY
from yb_jax.training.objectives import objective_of
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.making import configured, is_sized, require_applicable
from yb_jax.training.settings.mixers import LINEAR, MixerSpec, require_options
from yb_jax.training.settings.model import build_model, count_parameters
from yb_jax.training.settings.recipes import Recipe, load_recipe
from yb_jax.training.settings.reconciling import AFTER_THE_DATA
from yb_jax.training.settings.settling import settle, suits_linear
from yb_jax.training.settings.suitability import UnsuitedError

# Attention takes longest, so it starts at once.
DEFAULT_MIXERS = ("yb", "transformer", "yb_circuit", "s4d_lin", "lru", "fnet", "gated_conv", "none")
PAPER_MIXERS = ("yb", "transformer", "s4d_lin", "lru", "fnet")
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


class Reference(NamedTuple):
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


class Asked(NamedTuple):
    """A row of the command. A variant is listed with options of its own, as `yb@num_basis=4`."""

    config: Config
    is_variant: bool = False


def requested(tasks: Sequence[str], request: Request, lenient: bool) -> dict[str, list[Asked]]:
    """Each task's rows. A mixer that a task refuses is left out if `lenient`, or a default."""
    recipes = {task: load_recipe(task) for task in tasks}
    specs = {}
    for task, recipe in recipes.items():
        default = recipe.compare or (*DEFAULT_MIXERS, LINEAR)
        if str(request.preset) == "paper" and (recipe.paper_accuracy or not recipe.compare):
            default = PAPER_MIXERS
        listed = map(MixerSpec.with_variant, default if request.mixers is None else request.mixers)
        specs[task] = dict.fromkeys(listed)
    options = request.overrides.get("options", {})
    require_options([spec for listed in specs.values() for spec in listed], options)
    rows: dict[str, list[Asked]] = {}
    for task, spec in ((name, spec) for name in specs for spec in specs[name]):
        own = {**request.overrides, "options": spec.share_of(options) | spec.options}
        try:
            config = configured(task, spec, request.preset, own, tuned=not request.tune)
        except UnsuitedError as error:
            if not lenient and request.mixers is not None:
                raise
            say(f"Leaving {spec.name} out of {recipes[task].name}: {error.cause}.")
        else:
            rows.setdefault(task, []).append(Asked(config, bool(spec.options)))
    if not (every := [row.config for listed in rows.values() for row in listed]):
        raise UsageError("A sweep needs a mixer. Name one in --mixers.")
    for a, b in itertools.combinations(every, 2):
        if cell_name(a) == cell_name(b) and (a.mixer != b.mixer or a.options == b.options):
            clash = f"{a.mixer} and {b.mixer}" if a.mixer != b.mixer else "Two tasks or rows"
            raise UsageError(
                f"{clash} would share the folder {cell_name(a)}. Give them distinct names."
            )
    require_applicable(every, request.overrides)
    for task in rows if request.tune else ():  # Bad rates are refused before any data is loaded.
        rates_of(recipes[task], rows[task][0].config, request.rates)
    return rows


def plan_task(
    task: str, rows: list[Asked], request: Request, workdir: Path, against: Reference | None = None
) -> list[Cell]:
    """One task's cells, continuing those that `workdir` holds.

    Raises:
        DataError: if the task's data cannot be loaded.
    """
    recipe = load_recipe(task)
    request = request._replace(tune=True) if against and against.tuning else request
    plans, configs, datasets = _settled(task, rows, request, workdir, against)
    if against is None:
        configs = _matched(recipe, configs, datasets, plans, request)
    elif others := {dataset.fingerprint for dataset in datasets} - {against.fingerprint}:
        raise UsageError(
            f"This data of {configs[0].task} is not that of {against.origin}: its fingerprint is"
            f" {others.pop()}, not {against.fingerprint}. Drop --against, and train the rivals too."
        )
    cells = []
    for config, dataset, plan in zip(configs, datasets, plans, strict=True):
        steps = config.total_steps(len(dataset.train))
        cell = Cell(config, None, dataset.fingerprint, steps, recipe.solved_at, plan.folder.name)
        if request.tune:
            search = plan.search(recipe, cell, request.rates, request.trial_steps)
            cell = dataclasses.replace(cell, search=search)
        cells.append(cell)
    if not request.tune:
        return cells
    searched = _searched(recipe, cells, datasets, plans[0].sibling_search(), request)
    if against is None or against.tuning is None:
        return searched
    both = zip(cells, searched, strict=True)
    return [begun if begun.search else _as_on(against, recipe, new, request) for begun, new in both]


def _settled(
    task: str, rows: list[Asked], request: Request, workdir: Path, against: Reference | None
) -> tuple[list[StoredPlans], list[Config], list[Dataset]]:
    """The rows that suit the data. It is read by the stored settings, and then settles the rest."""
    recipe, found = load_recipe(task), {}
    configs = [_starting(task, row.config, request, against) for row in rows]
    configs = [StoredPlans.read(workdir, c).settings(recipe, c, AFTER_THE_DATA) for c in configs]
    for row, config, dataset in zip(rows, configs, _datasets(configs), strict=True):
        if request.mixers is None and config.mixer == LINEAR and not suits_linear(dataset):
            continue
        try:
            plan = StoredPlans.read(workdir, config := settle(config, dataset), row.is_variant)
        except UnsuitedError as error:
            if request.mixers is not None:
                raise
            say(f"Leaving {config.spec.name} out of {config.task}: {error.cause}.")
        else:
            found[plan.folder] = plan, plan.settings(recipe, config), dataset
    plans, configs, datasets = map(list, zip(*found.values(), strict=True))
    return plans, configs, datasets


def _starting(task: str, config: Config, request: Request, against: Reference | None) -> Config:
    """With the settings of the rows that it is to stand beside, and before any matching."""
    if against and request.tune:
        flags = {**request.overrides, "options": given_options(config)}
        config = configured(task, config.spec, config.preset, flags, tuned=False)
    # An axis may change a mixer's size, so tuning matches each trial anew.
    if request.match or (request.tune and load_recipe(task).match == "parameters"):
        config = config.with_defaults({"mlp_extra": 0, "parameters": 0}, "matching")
    if against is None:
        return config
    settings = against.settings | ({"mlp_extra": 0} if against.settings["parameters"] else {})
    if config.mixer == LINEAR:
        settings |= {"parameters": config.parameters, "mlp_extra": config.mlp_extra}
    return config.with_defaults(settings, against.origin)


def _as_on(against: Reference, recipe: Recipe, cell: Cell, request: Request) -> Cell:
    """With the rivals' trials, and of the axes that any mixer has only those that they had."""
    search, theirs = cell.search, against.tuning
    assert search and theirs
    listed = listed_axes(recipe, cell.config)
    new = {name for axis, layer in listed if not layer.own for name in axis[0]} - against.axes
    own = [axis for axis in search.axes if not new & axis[0].keys()]
    count = sum(not trial.final for trial in theirs.trials)
    is_free = request.rates is None and len(search.rates) > 1
    search = dataclasses.replace(
        search, rates=theirs.rates if is_free else search.rates, steps=theirs.steps, axes=own
    )
    if (needed := search.needed) > count:
        raise UsageError(
            f"The rates and axes of {cell.name} need {needed} first trials, and the rows of"
            f" {against.origin} had {count}. Drop some."
        )
    search = dataclasses.replace(search, count=count if len(search.rates) > 1 else needed)
    return dataclasses.replace(cell, search=search)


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
    datasets: list[Dataset],
    plans: list[StoredPlans],
    request: Request,
) -> list[Config]:
    """With the largest model's `parameters` for each that is to be matched, and is not yet."""
    begun = [cell.settings.config for plan in plans for cell in plan.cells.values()]
    match = request.match
    was = "parameters" if any(c.parameters or c.mlp_extra for c in begun) else "none"
    if begun and match not in ("", was):
        raise UsageError(
            f"{plans[0].folder.parent} began with --match={was}. Repeat that, or choose"
            " another --workdir."
        )
    target = max((config.parameters for config in begun), default=0)
    is_open = bool(target or match or request.tune)
    loose = [config.mixer != LINEAR and (is_open or not is_sized(config)) for config in configs]
    if not target and any(loose) and (was if begun else match or recipe.match) == "parameters":
        if not match and not all(config.mlp_ratio for config in configs):
            say(f"The models of {recipe.name} have no MLP, so their parameters are not matched.")
            return configs
        for config, layout in zip(configs, (d.preprocessing.layout for d in datasets), strict=True):
            if config.mixer != LINEAR:
                with contextlib.suppress(Exception):  # A broken mixer's runs will say why.
                    target = max(target, count_parameters(build_model(config, layout), layout))
    sizes = (
        plan.own.settings.config.parameters if plan.own else target if is_loose else 0
        for plan, is_loose in zip(plans, loose, strict=True)
    )
    return [
        config.with_defaults({"parameters": size, "mlp_extra": 0}, "matching") if size else config
        for config, size in zip(configs, sizes, strict=True)
    ]


def _searched(
    recipe: Recipe,
    cells: list[Cell],
    datasets: list[Dataset],
    sibling: Search | None,
    request: Request,
) -> list[Cell]:
    """Gives each cell that has no search a new one, all with equally many trials."""
    searches, cells = {}, list(cells)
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
            metric = FAR_ACCURACY if cell.config.longest else objective.metric
            searches[index] = Search(rates, steps, metric, objective.sign, axes, chance=chance)
    spare = 0 if recipe.trials else SPARE_TRIALS
    needed = (search.needed + spare for search in searches.values())
    count = max([*needed, recipe.trials, sibling.count if sibling else 0])
    for index, search in searches.items():
        own = count if len(search.rates) > 1 else search.needed  # One rate is a fixed rate.
        search = dataclasses.replace(search, count=own)
        cells[index] = dataclasses.replace(cells[index], search=search)
    return cells


def _chance(dataset: Dataset) -> float:
    """Three standard errors above the best constant guess on the validation set."""
    objective = objective_of(dataset.preprocessing.layout)
    guess = objective.constant_guess(dataclasses.replace(dataset, test=dataset.val))
    return round(guess + 3 * math.sqrt(guess * (1 - guess) / len(dataset.val)), 4)
