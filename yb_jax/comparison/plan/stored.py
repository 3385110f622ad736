"""A sweep's own files. Only the process that coordinates the sweep writes them."""

import contextlib
import dataclasses
import itertools
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from yb_jax import migrations
from yb_jax.comparison.plan.cells import Cell
from yb_jax.comparison.plan.tuning import Search, Trial, Tuning
from yb_jax.errors import UsageError
from yb_jax.files import read_json, write_json
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.mixers import short_name
from yb_jax.training.settings.reconciling import Stored
from yb_jax.training.store.workdir import DIVERGED, RESULT, RUN, RUN_FORMAT

PLAN, TUNING, RULES = "plan.json", "tuning.json", "rules.json"
SKIPPED, FAILED, UNFINISHED = "skipped.json", "failed.json", "unfinished.json"
VERSIONS = "versions.json"
_FORMATS = {PLAN: 2, TUNING: 2, RULES: 1, SKIPPED: 1, FAILED: 1, UNFINISHED: 1, VERSIONS: 1}


class StoredCell(NamedTuple):
    """`plan.json`."""

    settings: Stored
    search: Search | None


class Rules(NamedTuple):
    """`rules.json`: how a task's table is judged. See `Plan.looks` and `Cell.solved_at`."""

    looks: tuple[int, ...] = ()
    solved_at: float = 0.0


def has_begun(cell_folder: Path) -> bool:
    """Finished runs may have been left behind, all but their results or their trials' scores."""
    if any(path for name in (RUN, RESULT, DIVERGED) for path in cell_folder.glob(f"*/{name}")):
        return True
    tuning = read_tuning(cell_folder) if (cell_folder / PLAN).exists() else None
    return tuning is not None and any(trial.done for trial in tuning.trials)


def read_cell(folder: Path, now: Config | None = None) -> StoredCell | None:
    """Given the config that is asked for `now`, runs without a plan stand for theirs."""

    def parse(found: dict[str, Any]) -> StoredCell:
        found = migrations.cell(found)
        settings = Stored(Config(**found["config"]), found["given"], found["fingerprint"])
        return StoredCell(settings, found["search"] and Search(**found["search"]))

    if now and not (folder / PLAN).exists():
        for path in [*sorted(folder.glob(f"seed*/{RUN}")), *sorted(folder.glob(f"trial*/{RUN}"))]:
            with contextlib.suppress(UsageError, KeyError, TypeError):  # The run will report it.
                run, tuning = read_json(path, RUN_FORMAT), _read(folder / TUNING, dict)
                return parse(migrations.cell_without_plan(run, tuning, now.identity()))
    return _read(folder / PLAN, parse)


def write_cell(folder: Path, cell: Cell) -> None:
    """Stores the plan, unless runs have begun under another that still stands."""
    stored = read_cell(folder)
    if stored and has_begun(folder) and cell.search in (None, stored.search):
        return
    if (tuning := read_tuning(folder)) and cell.search and not _follows(tuning, cell.search):
        _set_aside_trials(folder)
    search = dataclasses.asdict(cell.search) if cell.search else None
    settings = {"config": cell.config.identity(), "given": cell.config.given()}
    _write(folder / PLAN, **settings, search=search, fingerprint=cell.fingerprint)


def read_tuning(folder: Path) -> Tuning | None:
    return _read(folder / TUNING, tuning_from)


def tuning_from(found: dict[str, Any]) -> Tuning:
    rest = {name: value for name, value in found.items() if name != "trials"}
    return Tuning([Trial(**trial) for trial in found["trials"]], **rest)


def write_tuning(folder: Path, tuning: Tuning) -> None:
    if tuning != read_tuning(folder):
        _write(folder / TUNING, **dataclasses.asdict(tuning))


def read_rules(task_folder: Path) -> Rules | None:
    return _read(task_folder / RULES, rules_from)


def rules_from(found: dict[str, Any]) -> Rules:
    return Rules(tuple(found["looks"]), found["solved_at"])


def write_rules(task_folder: Path, rules: Rules) -> None:
    """A later command with seeds of its own does not undo the looks that a race has taken."""
    stored = read_rules(task_folder)
    rules = rules._replace(looks=rules.looks or (stored.looks if stored else ()))
    if rules != stored:
        _write(task_folder / RULES, **rules._asdict())


def read_versions(task_folder: Path) -> dict[str, str]:
    """For each of the user's mixers, the fingerprint of its code at the latest command."""
    return _read(task_folder / VERSIONS, lambda found: found["mixers"]) or {}


def write_version(task_folder: Path, config: Config) -> None:
    before = read_versions(task_folder)
    if config.mixer_code not in ("", before.get(name := short_name(config.mixer))):
        _write(task_folder / VERSIONS, mixers=before | {name: config.mixer_code})


def read_causes(path: Path) -> dict[str, str]:
    """Why tasks were `SKIPPED`, why tasks or runs `FAILED`, or how cells are `UNFINISHED`."""
    return _read(path, lambda found: found["tasks"]) or {}


def write_causes(path: Path, tried: Collection[str], causes: dict[str, str]) -> None:
    """Keeps the causes of whatever was not tried again, so that a later report lists them."""
    before = read_causes(path)
    if (
        kept := {name: why for name, why in before.items() if name not in tried} | causes
    ) != before:
        _write(path, tasks=kept)


def _follows(tuning: Tuning, search: Search) -> bool:
    return (tuning.rates, tuning.steps) == (search.rates, search.steps)


def _set_aside_trials(folder: Path) -> None:
    """Makes room for a search at other rates. `tuning.json` goes last, so a kill loses nothing."""
    aside = next(p for n in itertools.count() if not (p := folder / f"diverged{n}").exists())
    aside.mkdir()
    for path in (*folder.glob("trial*"), folder / TUNING):
        path.rename(aside / path.name)


def _read(path: Path, parse: Any) -> Any:
    if not path.exists():
        return None
    found = read_json(path, _FORMATS[path.name])
    try:
        return parse({key: value for key, value in found.items() if key != "format"})
    except (KeyError, TypeError):
        raise UsageError(f"{path} is damaged. Restore it or move it away.") from None


def _write(path: Path, **fields: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_json(path, {"format": _FORMATS[path.name], **fields})
