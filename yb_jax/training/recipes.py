"""Task recipes: TOML files that say where the data is and what each preset trains."""

import copy
import dataclasses
import os
import tomllib
from pathlib import Path
from typing import Any

from yb_jax.data.own.decoding import read_text
from yb_jax.errors import UsageError, require_choice
from yb_jax.layers import MIXERS
from yb_jax.training.config import FIELDS, Config, unknown_name
from yb_jax.training.mixers import mixer_factory, resolve_mixer

RECIPE_FORMAT = 1
_SECTIONS = ("format", "description", "settings", "presets", "paper_accuracy")

# A wheel carries the repository's tasks/ folder as yb_jax/recipes.
_PACKAGE = Path(__file__).parent.parent
_FOLDER = _PACKAGE / "recipes" if (_PACKAGE / "recipes").is_dir() else _PACKAGE.parent / "tasks"


@dataclasses.dataclass(frozen=True)
class Recipe:
    name: str
    description: str
    settings: dict[str, Any]
    presets: dict[str, dict[str, Any]]
    paper_accuracy: dict[str, float]


def task_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("[!_]*.toml"))


def load_recipe(task: str) -> Recipe:
    """A built-in task by name, or the user's recipe by path."""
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
    """Resolves a run: the shared preset, then the recipe, then `overrides`.

    >>> config = make_config("induction", "s4d_lin", steps=50, options={"num_modes": 8})
    >>> config.steps, config.options["num_modes"], config.length
    (50, 8, 256)

    Args:
        task: a task's name or a recipe's path. Leave it out to train on `data=`.
        mixer: a name in `MIXERS`, `MODULE:CLASS` or `FILE.py:CLASS`.
        preset: `quick`, `paper`, `lra`, or another that the recipe defines.
        **overrides: any other field of `Config`. `options` go to the mixer.
    """
    data = str(overrides.get("data", ""))
    if not task and not data:
        raise UsageError(f"Give --data=PATH, or --task= one of: {', '.join(task_names())}.")
    recipe = load_recipe(str(task)) if task else _read(_FOLDER / "_own_data.toml")
    shared = _read(_FOLDER / "_shared.toml").presets
    require_choice("preset", preset, {**shared, **recipe.presets})

    mixer = resolve_mixer(mixer)
    values: dict[str, Any] = {"options": {}}
    for layer in (shared.get(preset, {}), recipe.settings, recipe.presets.get(preset, {})):
        for part in (layer, layer.get("mixers", {}).get(mixer, {})):
            _update(values, {k: v for k, v in part.items() if k != "mixers"})
    _update(values, overrides)
    if data and values.get("source", "file") != "file":
        raise UsageError(
            f"The task {recipe.name} has its own data. Use --data_dir, or drop --task."
        )
    for name in ("data", "data_dir"):
        if values.get(name) and not str(values[name]).startswith("tfds:"):
            values[name] = os.path.abspath(Path(values[name]).expanduser())
    name = recipe.name if task else _name_of(values["data"])
    config = Config(**{**values, "task": name, "mixer": mixer, "preset": preset})
    mixer_factory(config.mixer, config.options)  # Fails now, not after the data has loaded.
    return config


def _update(values: dict[str, Any], changes: dict[str, Any]) -> None:
    for name in changes.keys() - FIELDS.keys():
        raise unknown_name("setting", name, list(FIELDS))
    if not isinstance(options := changes.get("options", {}), dict):
        raise UsageError(f"options must be a table of the mixer's options, not {options!r}.")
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
        require_choice(f"section of {path.name}", section, _SECTIONS)
    if document.get("format", RECIPE_FORMAT) != RECIPE_FORMAT:
        raise UsageError(f"{path} has format {document['format']}. Upgrade yb-jax to read it.")
    settings, presets, figures = (_table(document.get(name, {}), path) for name in _SECTIONS[2:])
    for layer in (settings, *presets.values()):
        for mixer, changes in _table(_table(layer, path).get("mixers", {}), path).items():
            _table(changes, path)
            if ":" not in mixer:
                require_choice(f"mixer in {path.name}", mixer, MIXERS)
        for name in ("data", "data_dir"):  # These count from the recipe, wherever it is run from.
            if isinstance(layer.get(name), str) and not layer[name].startswith("tfds:"):
                layer[name] = str(path.parent / Path(layer[name]).expanduser())
    return Recipe(path.stem, str(document.get("description", "")), settings, presets, figures)


def _table(value: Any, path: Path) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise UsageError(f"{path} has {value!r} where a table belongs, such as [presets.quick].")
    return value
