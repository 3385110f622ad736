"""Task recipes: TOML files that say where the data is and what each preset trains."""

import dataclasses
import functools
import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from yb_jax import migrations
from yb_jax.data.own.decoding import read_text
from yb_jax.errors import UsageError, require_choice
from yb_jax.layers import MIXERS
from yb_jax.training.settings.mixers import LINEAR, sources_of

RECIPE_FORMAT = 3
TUNED = "tuned"  # In a mixer's table: the names of those of its settings that tuning chose.
_SECTIONS = ("format", "description", "settings", "presets", "paper_accuracy", "tune")
_KEYS = ("compare", "match", "solved_at", "trials")

# A wheel carries the repository's tasks/ folder as yb_jax/recipes.
_PACKAGE = Path(__file__).parents[2]
_FOLDER = _PACKAGE / "recipes" if (_PACKAGE / "recipes").is_dir() else _PACKAGE.parent / "tasks"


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
    trials: int  # Of the first round of tuning, unless a mixer's axes need more; 0 to choose.
    built_in: bool


def task_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("[!_]*.toml"))


def load_recipe(task: str) -> Recipe:
    """A built-in task by name, the user's recipe by path, or for "" that of the user's data."""
    if not task:
        return built_in("_own_data")
    if task in task_names():
        return built_in(task)
    path = Path(task).expanduser()
    if not path.is_file():
        names = ", ".join(task_names())
        raise UsageError(f"Unknown task {task!r}. Choose from: {names}; or give a recipe's path.")
    return _read(path, "")


@functools.cache
def built_in(name: str) -> Recipe:
    return _read(_FOLDER / f"{name}.toml", "utf-8")


def dotted(table: dict[str, Any]) -> dict[str, Any]:
    """Undoes TOML's reading of `a.b = 1` as a table inside a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        inner = dotted(value) if isinstance(value, dict) else None
        flat |= {key: value} if inner is None else {f"{key}.{k}": v for k, v in inner.items()}
    return flat


def as_toml(tables: dict[tuple[str, ...], dict[str, Any]]) -> str:
    """Tables by the parts of their names. The first may be `()`, for the keys at the top."""

    def key(*parts: str) -> str:
        return ".".join(p if re.fullmatch(r"[\w-]+", p, re.ASCII) else value(p) for p in parts)

    def value(given: Any) -> str:
        if isinstance(given, dict):
            return "{" + ", ".join(f"{key(k)} = {value(v)}" for k, v in given.items()) + "}"
        return json.dumps(given, ensure_ascii=False)

    def text(name: tuple[str, ...], table: dict[str, Any]) -> str:
        lines = (f"{key(*k.split('.', 1))} = {value(v)}\n" for k, v in table.items())
        return (f"[{key(*name)}]\n" if name else "") + "".join(lines)

    return "\n".join(text(name, table) for name, table in tables.items() if table)


def _read(path: Path, encoding: str) -> Recipe:
    try:
        document = tomllib.loads(read_text(path, encoding, []))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path} is not valid TOML: {error}.") from None
    for section in document:
        require_choice(f"section of {path.name}", section, (*_SECTIONS, *_KEYS))
    if type(version := document.get("format", 1)) is not int:
        raise UsageError(f"In {path}, format must be a number: write format = 3, without quotes.")
    if not 1 <= version <= RECIPE_FORMAT:
        raise UsageError(f"{path} has format {version}. Upgrade yb-jax to read it.")
    settings, presets, figures, axes = (_table(document.get(n, {}), path) for n in _SECTIONS[2:6])
    settings["tune"] = axes | _table(settings.get("tune", {}), path)
    compare = document.get("compare", [])
    if not isinstance(compare, list) or not all(isinstance(name, str) for name in compare):
        raise UsageError(f'In {path}, compare must be a list of mixers, such as ["yb", "none"].')
    for layer in (settings, *presets.values()):
        for mixer, changes in _table(_table(layer, path).get("mixers", {}), path).items():
            _table(_table(changes, path).get("tune", {}), path)
            tuned, present = changes.get(TUNED, []), [*dotted(changes)]
            if not isinstance(tuned, list) or not all(name in present for name in tuned):
                raise UsageError(
                    f"In {path}, {TUNED} must list settings that the table of {mixer} has, such as"
                    ' ["learning_rate"].'
                )
            for part in (part for part in sources_of(mixer) if ":" not in part):
                require_choice(f"mixer in {path.name}", part, [*MIXERS, LINEAR])
        _table(layer.get("tune", {}), path)
        for name in ("data", "data_dir"):  # These count from the recipe, wherever it is run from.
            if isinstance(layer.get(name), str) and not layer[name].startswith("tfds:"):
                layer[name] = os.path.abspath(path.parent / Path(layer[name]).expanduser())
    presets = migrations.recipe_presets(version, settings, presets)
    settings = migrations.recipe_settings(version, settings)
    description = str(document.get("description", ""))
    match, solved_at = document.get("match", "none"), document.get("solved_at", 0.0)
    require_choice(f"match in {path.name}", match, ("parameters", "none"))
    if type(solved_at) not in (int, float) or not 0 <= solved_at <= 1:
        raise UsageError(f"In {path}, solved_at must be an accuracy from 0 to 1, such as 0.9.")
    if type(trials := document.get("trials", 0)) is not int or trials < 0:
        raise UsageError(f"In {path}, trials must be a whole number, such as 7.")
    judging = tuple(compare), match, solved_at, trials, path.parent == _FOLDER
    return Recipe(path.stem, description, settings, presets, figures, *judging)


def _table(value: Any, path: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise UsageError(f"{path} has {value!r} where a table belongs, such as [presets.quick].")
    return value
