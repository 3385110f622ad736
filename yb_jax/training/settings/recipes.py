"""Task recipes: TOML files that say where the data is and what each preset trains."""

import copy
import dataclasses
import json
import os
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from yb_jax.console import muted, remark
from yb_jax.data import DataConfig, load_dataset
from yb_jax.data.own.decoding import read_text
from yb_jax.data.registry import inapplicable, provider
from yb_jax.errors import UsageError, require_choice
from yb_jax.files import as_text
from yb_jax.layers import MIXERS
from yb_jax.models.scaffold import require_enough_blocks
from yb_jax.training.objectives import OBJECTIVES
from yb_jax.training.settings.causality import require_causal, require_packable
from yb_jax.training.settings.config import FIELDS, Config, flat_settings, spelled, unknown_name
from yb_jax.training.settings.mixers import MixerSpec, require_options, short_name, sources_of

RECIPE_FORMAT = 1
_FEW_SERIES = 1000
_SECTIONS = ("format", "description", "settings", "presets", "paper_accuracy", "tune")
_KEYS = ("compare", "match", "solved_at")
# A recorded choice holds for the data and the sizes that it was tuned on.
_TUNED_ON = (
    *(field.name for field in dataclasses.fields(DataConfig) if field.name != "data_dir"),
    *("width", "depth", "mlp_ratio", "batch_size", "steps", "epochs"),
)

# A wheel carries the repository's tasks/ folder as yb_jax/recipes.
_PACKAGE = Path(__file__).parents[2]
_FOLDER = _PACKAGE / "recipes" if (_PACKAGE / "recipes").is_dir() else _PACKAGE.parent / "tasks"
CHOICES = _FOLDER / "_recorded.json"  # `make docs` writes it.


@dataclasses.dataclass(frozen=True)
class Recipe:
    name: str
    description: str
    settings: dict[str, Any]
    presets: dict[str, dict[str, Any]]
    paper_accuracy: dict[str, float]
    compare: tuple[str, ...]  # The mixers of a sweep that names none.
    match: str  # What a sweep does without `--match`.
    solved_at: float  # For a task that is learned abruptly, the accuracy that counts as solved.
    built_in: bool


class Source(NamedTuple):
    """Whether a table is for one mixer alone, and whether it is the library's."""

    own: bool
    built_in: bool


def task_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("[!_]*.toml"))


def load_recipe(task: str) -> Recipe:
    """A built-in task by name, the user's recipe by path, or for "" that of the user's data."""
    if not task:
        return _read(_FOLDER / "_own_data.toml")
    if task in task_names():
        return _read(_FOLDER / f"{task}.toml")
    path = Path(task).expanduser()
    if not path.is_file():
        names = ", ".join(task_names())
        raise UsageError(f"Unknown task {task!r}. Choose from: {names}; or give a recipe's path.")
    return _read(path)


def make_config(
    task: str = "", mixer: str = "yb", preset: str = "quick", **overrides: Any
) -> Config:
    """Resolves a run: the shared preset, the recipe, any recorded choice, then `overrides`.

    >>> config = make_config("induction", "s4d_lin", steps=50, options={"num_modes": 8})
    >>> config.steps, config.options["num_modes"], config.length
    (50, 8, 256)

    Args:
        task: a task's name or a recipe's path. Leave it out to train on `data=`, which is then
            read, since a small set of series gets a recipe of its own.
        mixer: a name in `MIXERS`, `MODULE:CLASS`, `FILE.py:CLASS`, or a hybrid `A+B` of these.
        preset: `quick`, `standard`, `paper`, `lra`, or another that the recipe defines.
        **overrides: any other field of `Config`. `options` go to the mixer.
    """
    config = resolve(task, MixerSpec.parse(mixer), preset, overrides)
    require_applicable([config], overrides)
    choice = recorded_choice(task, config)
    announce_choice(config, choice)
    return config.with_defaults(choice)


def require_applicable(configs: Sequence[Config], overrides: dict[str, Any]) -> None:
    """Refuses a setting of the user's that none of these runs would use."""
    for name in sorted(set(overrides).intersection(*map(inapplicable, configs))):
        if overrides[name] != FIELDS[name].default:
            tasks = " or ".join(dict.fromkeys(config.task for config in configs))
            raise UsageError(f"--{name} does not apply to {tasks}. Drop it.")


def recorded_choice(task: str, config: Config) -> dict[str, Any]:
    """What tuning chose for this mixer in the recorded comparison, if that was on these sizes."""
    recorded = json.loads(CHOICES.read_bytes())["choices"].get(str(task), {})
    if not (choice := recorded.get(config.preset, {}).get(config.mixer)):
        return {}
    plain = resolve(task, config.spec, config.preset, {"split_apart": config.split_apart})
    return choice if all(getattr(config, n) == getattr(plain, n) for n in _TUNED_ON) else {}


def announce_choice(config: Config, choice: dict[str, Any]) -> None:
    if used := {name: value for name, value in choice.items() if name not in config.given()}:
        remark(f"{config.task}/{config.spec.name} uses its recorded choice: {spelled(used)}.")


def resolve(task: str, spec: MixerSpec, preset: str, overrides: dict[str, Any]) -> Config:
    """`make_config` without the recorded choice, which is where tuning starts."""
    task, data = as_text("task", task), as_text("data", overrides.get("data"))
    if not task and not data:
        raise UsageError(f"Give --data=PATH, or --task= one of: {', '.join(task_names())}.")
    recipe = load_recipe(task)
    config = _resolved(recipe, bool(task), spec, preset, overrides)
    if task or preset != "quick" or not _holds_few_series(config):
        return config
    remark("These are few series, so the recipe for small data applies.")
    small = dataclasses.replace(
        recipe, presets={preset: _read(_FOLDER / "_small_series.toml").settings}
    )
    return _resolved(small, False, spec, preset, overrides)


def _holds_few_series(config: Config) -> bool:
    try:
        with muted():
            dataset = load_dataset(config)
    except (UsageError, OSError):
        return False  # Training will say what is wrong.
    return dataset.preprocessing.layout.kind == "series" and len(dataset.train) <= _FEW_SERIES


def _resolved(
    recipe: Recipe, is_task: bool, spec: MixerSpec, preset: str, overrides: dict[str, Any]
) -> Config:
    values: dict[str, Any] = {"options": {}}
    for layer, _ in tables_for(recipe, preset, str(spec)):
        _update(values, {k: v for k, v in layer.items() if k not in ("mixers", "tune")}, spec)
    _update(values, overrides, spec)
    source = provider(values.get("source", "file"))
    if overrides.get("data") and not source.takes_data:
        raise UsageError(
            f"The task {recipe.name} has its own data. Use --data_dir, or drop --task."
        )
    objective = OBJECTIVES[source.objective]
    if objective.prefers_causality:
        values["options"] = spec.share_of({"causal": True}) | values["options"]
    for name in ("data", "data_dir"):
        if values.get(name) and not str(values[name]).startswith("tfds:"):
            values[name] = os.path.abspath(Path(values[name]).expanduser())
    name = recipe.name if is_task else _name_of(values["data"])
    config = Config(**{**values, "task": name, "mixer": str(spec), "preset": preset})
    # These fail now, not after the data has loaded.
    require_enough_blocks(len(config.spec.parts), config.depth)
    if objective.needs_causality:
        require_causal(config)
        if config.pack:
            require_packable(config)
    given = flat_settings({**overrides, "options": spec.share_of(overrides.get("options", {}))})
    names = {*given, "task", "mixer", "preset", "seed", "trial"}
    names |= {"steps"} if "epochs" in overrides else set()
    inherited = {name: value for name, value in config.settings().items() if name not in names}
    if "remat" not in overrides:  # Unlike --noremat, this leaves the choice to the trainer.
        inherited["remat"] = config.remat
    return dataclasses.replace(config, inherited=inherited)


def tables_for(recipe: Recipe, preset: str, mixer: str) -> list[tuple[dict[str, Any], Source]]:
    """The tables that apply, weakest first.

    A hybrid takes its parts' options and axes, and any table under its own name.
    """
    shared = _read(_FOLDER / "_shared.toml")
    require_choice("preset", preset, {**shared.presets, **recipe.presets})
    found, parts = [], sources_of(mixer)
    for owner in (shared, recipe):
        for table in (owner.settings, owner.presets.get(preset, {})):
            by_mixer, own = table.get("mixers", {}), Source(True, owner.built_in)
            found.append((table, Source(False, owner.built_in)))
            for part in parts if len(parts) > 1 else ():
                found.append((_as_part(by_mixer.get(part, {}), part, recipe.name), own))
            found.append((by_mixer.get(mixer, {}), own))
    return found


def _as_part(table: dict[str, Any], part: str, where: str) -> dict[str, Any]:
    def named(options: Any) -> dict[str, Any]:
        return {f"{short_name(part)}.{k}": v for k, v in _table(options, where).items()}

    axes = {
        name: values for name, values in table.get("tune", {}).items() if name != "learning_rate"
    }
    axes["options"] = named(axes.get("options", {}))
    return {"options": named(table.get("options", {})), "tune": axes}


def dotted(table: dict[str, Any]) -> dict[str, Any]:
    """Undoes TOML's reading of `a.b = 1` as a table inside a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        inner = dotted(value) if isinstance(value, dict) else None
        flat |= {key: value} if inner is None else {f"{key}.{k}": v for k, v in inner.items()}
    return flat


def _update(values: dict[str, Any], changes: dict[str, Any], spec: MixerSpec) -> None:
    for name in changes.keys() - FIELDS.keys():
        raise unknown_name("setting", name, list(FIELDS))
    if not isinstance(options := changes.get("options", {}), dict):
        raise UsageError(f"options must be a table of the mixer's options, not {options!r}.")
    if len(spec.parts) > 1:
        options = dotted(options)
    require_options([spec], options)
    options = spec.share_of(options)
    if "epochs" in changes:
        values["steps"] = 0
    values.update(copy.deepcopy({**changes, "options": {**values["options"], **options}}))


def _name_of(data: str) -> str:
    return data if data.startswith("tfds:") else Path(data.removesuffix(".gz")).stem


def _read(path: Path) -> Recipe:
    try:
        document = tomllib.loads(read_text(path, "", []))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path} is not valid TOML: {error}.") from None
    for section in document:
        require_choice(f"section of {path.name}", section, (*_SECTIONS, *_KEYS))
    if type(document.get("format", RECIPE_FORMAT)) is not int:
        raise UsageError(f"In {path}, format must be a number: write format = 1, without quotes.")
    if document.get("format", RECIPE_FORMAT) != RECIPE_FORMAT:
        raise UsageError(f"{path} has format {document['format']}. Upgrade yb-jax to read it.")
    settings, presets, figures, axes = (_table(document.get(n, {}), path) for n in _SECTIONS[2:6])
    settings["tune"] = axes | _table(settings.get("tune", {}), path)
    compare = document.get("compare", [])
    if not isinstance(compare, list) or not all(isinstance(name, str) for name in compare):
        raise UsageError(f'In {path}, compare must be a list of mixers, such as ["yb", "none"].')
    for layer in (settings, *presets.values()):
        for mixer, changes in _table(_table(layer, path).get("mixers", {}), path).items():
            _table(_table(changes, path).get("tune", {}), path)
            for part in (part for part in sources_of(mixer) if ":" not in part):
                require_choice(f"mixer in {path.name}", part, MIXERS)
        _table(layer.get("tune", {}), path)
        for name in ("data", "data_dir"):  # These count from the recipe, wherever it is run from.
            if isinstance(layer.get(name), str) and not layer[name].startswith("tfds:"):
                layer[name] = str(path.parent / Path(layer[name]).expanduser())
    description = str(document.get("description", ""))
    match, solved_at = document.get("match", "none"), document.get("solved_at", 0.0)
    require_choice(f"match in {path.name}", match, ("parameters", "none"))
    if type(solved_at) not in (int, float) or not 0 <= solved_at <= 1:
        raise UsageError(f"In {path}, solved_at must be an accuracy from 0 to 1, such as 0.9.")
    judging = tuple(compare), match, solved_at, path.parent == _FOLDER
    return Recipe(path.stem, description, settings, presets, figures, *judging)


def _table(value: Any, path: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise UsageError(f"{path} has {value!r} where a table belongs, such as [presets.quick].")
    return value
