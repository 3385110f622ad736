"""What a sweep's tuning chose, as a recipe that runs it plainly."""

from pathlib import Path
from typing import Any

from yb_jax.comparison.plan import stored
from yb_jax.comparison.plan.cells import Cell
from yb_jax.data.config import Role
from yb_jax.files import require_ours, write_text
from yb_jax.training.settings.config import OPTION, Config, with_role
from yb_jax.training.settings.recipes import RECIPE_FORMAT, TUNED, as_toml, built_in

_NAMES = with_role(Role.NAME)


def write_recipe(task_folder: Path, cell: Cell) -> Path | None:
    """For each tuned mixer of the folder; of its variants, the first. `cell` is any one."""
    config, own, choices = cell.config, {}, {}
    versions = stored.read_versions(task_folder)
    for folder in sorted(task_folder.glob("*/")):
        plan, tuning = stored.read_cell(folder), stored.read_tuning(folder)
        if not (plan and tuning and tuning.chosen) or (its := plan.settings.config).mixer in own:
            continue
        if its.mixer_code in ("", *versions.values()) and its.preset == config.preset:
            choices[its.mixer] = chosen = tuning.chosen.settings
            settings = its.settings().items()
            own[its.mixer] = {k: v for k, v in settings if k not in (*_NAMES, *chosen)}
    if not own:
        return None
    first, *others = own.values()
    common = {k: v for k, v in first.items() if all(other.get(k) == v for other in others)}
    common = {name: value for name, value in common.items() if not name.startswith(OPTION)}
    paths = {name: path for name in ("data", "data_dir") if (path := getattr(config, name))}
    top = {"format": RECIPE_FORMAT, "compare": list(own), "solved_at": cell.solved_at}
    tables: dict[tuple[str, ...], Any] = {(): top}
    tables["presets", config.preset] = paths | _beyond_the_shared(common, config)
    for mixer, chosen in choices.items():
        rest = {name: value for name, value in own[mixer].items() if name not in common}
        tables["presets", config.preset, "mixers", mixer] = rest | chosen | {TUNED: list(chosen)}
    path, fix = task_folder / f"{task_folder.name}.toml", "Move it away, and repeat the command."
    require_ours(path, rb"\Aformat = \d+\ncompare = .*\nsolved_at = ", fix)
    write_text(path, as_toml(tables))
    return path


def _beyond_the_shared(settings: dict[str, Any], config: Config) -> dict[str, Any]:
    """Those that neither a default nor the shared preset would give."""
    shared, usual = built_in("_shared"), Config().settings()
    usual |= shared.settings | shared.presets.get(config.preset, {})
    return {k: v for k, v in settings.items() if v != usual[k] or k in ("source", "steps")}
