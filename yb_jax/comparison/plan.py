"""What a sweep will run. Everything here happens before any training, and writes nothing."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from yb_jax.comparison import tuning
from yb_jax.comparison.tuning import Trial, Tuning
from yb_jax.console import muted, say
from yb_jax.data import load_dataset
from yb_jax.data.registry import provider
from yb_jax.errors import MissingDataError, UsageError
from yb_jax.training.objectives import OBJECTIVES
from yb_jax.training.settings.causality import SeesFutureError
from yb_jax.training.settings.config import OPTION, Config
from yb_jax.training.settings.mixers import MixerSpec, require_options, short_name
from yb_jax.training.settings.model import build_model
from yb_jax.training.settings.recipes import Recipe, load_recipe, make_config, tables_for
from yb_jax.training.store.resuming import adopted, drifted
from yb_jax.training.store.workdir import RUN, read_info

DEFAULT_MIXERS = ("yb", "s4d_lin", "lru", "transformer", "fnet", "none")
_MIXERS_OWN = ("filter_factor", "max_pole_rate")  # Like options, these mean little to another.


@dataclasses.dataclass
class Cell:
    """One mixer on one task: its trials, if any, and then a run for each seed."""

    recipe: Recipe
    config: Config
    workdir: Path
    tuning: Tuning | None = None

    @property
    def name(self) -> str:
        mixer = "+".join(map(safe_name, short_name(self.config.mixer).split("+")))
        return f"{safe_name(self.config.task)}/{mixer}"

    @property
    def folder(self) -> Path:
        return self.workdir / self.name

    def trial_config(self, trial: Trial) -> Config:
        steps = {"steps": self.tuning.steps} if self.tuning and self.tuning.steps else {}
        return self.config.with_settings({**trial.settings, **steps, "seed": 0, "trial": True})

    def seed_config(self, seed: int) -> Config:
        chosen = self.tuning.chosen if self.tuning else None
        return self.config.with_settings({**(chosen.settings if chosen else {}), "seed": seed})


def plan_cells(
    tasks: Sequence[str],
    mixers: Sequence[str] | None,
    preset: str,
    workdir: Path,
    overrides: dict[str, Any],
    lenient: bool,
) -> list[Cell]:
    """If `lenient`, a mixer that a task refuses is left out of that task."""
    recipes = {task: load_recipe(task) for task in tasks}
    lists = {
        task: [
            MixerSpec.parse(m)
            for m in ((recipe.compare or DEFAULT_MIXERS) if mixers is None else mixers)
        ]
        for task, recipe in recipes.items()
    }
    options, cells = overrides.get("options", {}), []
    require_options([mixer for names in lists.values() for mixer in names], options)
    for task, recipe in recipes.items():
        for mixer in dict.fromkeys(lists[task]):
            own = {**overrides, "options": mixer.share_of(options)}
            try:
                cells.append(Cell(recipe, make_config(task, str(mixer), preset, **own), workdir))
            except SeesFutureError:
                if not lenient:
                    raise
                say(f"Leaving {mixer.name} out of {recipe.name}: it sees later tokens.")
    if not cells or len({cell.name for cell in cells}) < len(cells):
        raise UsageError("A sweep needs a mixer, and distinct names for its tasks and mixers.")
    for cell in cells:
        cell.config = _like_begun_runs(cell)
    return cells


def plan_trials(cells: Sequence[Cell], rates: Sequence[float] | None, steps: int) -> None:
    """Gives every cell of a task equally many trials, and checks that each of them can run."""
    for task in dict.fromkeys(cell.config.task for cell in cells):
        group = [cell for cell in cells if cell.config.task == task]
        grids = [tuning.axes_of(cell.recipe, cell.config, rates) for cell in group]
        folders = sorted(group[0].folder.parent.glob(f"*/{tuning.TUNING}"))
        begun = Tuning.read(folders[0].parent) if folders else None
        count_now = tuning.equal_count(grids)
        count = len(begun.trials) if begun else count_now
        for cell, axes in zip(group, grids, strict=True):
            stored = Tuning.read(cell.folder)
            given = rates is not None or tuning.RATE in cell.config.given()
            _require_same_trials(stored or begun, axes[tuning.RATE] if given else None, steps, cell)
            if stored:
                cell.tuning = stored
                if stored.rates != axes[tuning.RATE] or len(stored.trials) != count_now:
                    say(f"The recipe has changed. {cell.name} continues with its stored trials.")
                continue
            objective = OBJECTIVES[provider(cell.config.source).objective]
            trials = tuning.trials_of(axes, count, cell.config)
            cell.tuning = Tuning(trials, axes[tuning.RATE], steps, objective.metric, objective.sign)
        _require_runnable(group)


def safe_name(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name)


def _require_same_trials(
    stored: Tuning | None, rates: list[float] | None, steps: int, cell: Cell
) -> None:
    if stored and (rates not in (None, stored.rates) or steps != stored.steps):
        raise UsageError(
            f"{cell.folder.parent} was tuned with --rates={','.join(map(str, stored.rates))} and"
            f" --trial_steps={stored.steps}. Repeat those, or choose another --workdir."
        )


def _require_runnable(cells: Sequence[Cell]) -> None:
    """Raises for an axis with a bad value, or for data that leaves none to validate on."""
    configs = [c.trial_config(t) for c in cells if c.tuning for t in c.tuning.trials]
    for config in configs:
        config.spec.preferring()
    try:
        with muted():
            dataset = load_dataset(configs[0])
    except MissingDataError:
        return  # The sweep reports it, and goes on to its other tasks.
    varied = {(c.mixer, str(c.options)): c for c in configs}
    for config in varied.values():
        if sum(mixer == config.mixer for mixer, _ in varied) > 1:
            model = build_model(config, dataset.preprocessing.layout)
            inputs = jax.ShapeDtypeStruct(*dataset.preprocessing.layout.inputs(1))
            jax.eval_shape(model.init, jax.random.key(0), inputs)


def _like_begun_runs(cell: Cell) -> Config:
    """Settings for runs that have yet to begin, in a sweep whose recipe has changed meanwhile."""
    config = cell.config
    for folder in (cell.folder, *sorted(cell.folder.parent.glob("*"))):
        for path in sorted([*folder.glob(f"seed*/{RUN}"), *folder.glob(f"trial*/{RUN}")]):
            try:
                stored = read_info(path.parent)
            except UsageError:
                continue  # That run will report its own damage.
            if stored.config.preset != config.preset:
                continue
            names = drifted(config, stored)
            if stored.config.mixer != config.mixer:
                own = {*_MIXERS_OWN}
                for mixer in (config.mixer, stored.config.mixer):
                    own |= {
                        k
                        for t, alone in tables_for(
                            cell.recipe, config.preset, MixerSpec.parse(mixer)
                        )
                        if alone
                        for k in t
                    }
                own |= {"steps"} if "epochs" in own else set()
                names = [n for n in names if n not in own and not n.startswith(OPTION)]
            return adopted(config, stored.config, names, path.parent)
    return config
