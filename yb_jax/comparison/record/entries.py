"""A mixer's results on a task, from a sweep's folders or from a file of JSON Lines.

In such a file, a line with a mixer's `rules` and `trials` stands before the lines of its runs. A
run's line is its `result.json`, less the settings that are at `migrations.DEFAULTS`.
"""

import dataclasses
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from yb_jax import migrations
from yb_jax.comparison.plan import stored
from yb_jax.comparison.plan.tuning import Tuning
from yb_jax.errors import UsageError
from yb_jax.files import files_named, write_text
from yb_jax.training.settings.config import CODE, flat_settings
from yb_jax.training.settings.mixers import short_name
from yb_jax.training.store.results import Result, metric_of, read_result
from yb_jax.training.store.workdir import DIVERGED, RESULT

SHIPPED = Path(__file__).parent
RECORDED = "recorded.jsonl"  # In a task's folder of a sweep: the rows that it is compared with.
_FORMAT = 1


@dataclasses.dataclass
class Entry:
    """Runs that differ in nothing but their seed.

    Attributes:
        tuning: the trials that chose their settings, if any did.
        rules: how their sweep judged the task, if it says.
        folder: that of their seeds' folders. Recorded runs have none.
        is_outdated: the mixer's code has been edited since.
    """

    runs: list[Result]
    tuning: Tuning | None = None
    rules: stored.Rules | None = None
    folder: Path | None = None
    is_outdated: bool = False

    @property
    def mixer(self) -> str:
        return short_name(self.runs[0]["config"]["mixer"])

    @property
    def settings(self) -> dict[str, Any]:
        """All but the seed."""
        return {k: v for k, v in flat_settings(self.runs[0]["config"]).items() if k != "seed"}


def shipped_file(preset: str, task: str, record: Path = SHIPPED) -> Path:
    return record / preset / f"{task}.jsonl"


def trained_in(*folders: Path) -> list[Entry]:
    """Every result under these folders, but for those of trials. A run counts once.

    Raises:
        UsageError: if there are two different results of one run.
    """
    entries: dict[str, Entry] = {}
    seen: dict[tuple[str, int], tuple[Path, Result]] = {}
    for folder in folders:
        for path in [*files_named(RESULT, folder), *files_named(DIVERGED, folder)]:
            if (result := read_result(path))["config"].get("trial"):
                continue
            key, seed = _key(result), result["config"]["seed"]
            first, run = seen.setdefault((key, seed), (path, result))
            if _scores(run) != _scores(result):
                raise UsageError(
                    f"{first} and {path} are different results of one run. Move one of them away."
                )
            if key not in entries:
                entries[key] = _begun(result, path.parent.parent)
            elif run is result:
                entries[key].runs.append(result)
    for entry in entries.values():
        entry.runs.sort(key=lambda run: run["config"]["seed"])  # The order of a race.
    return list(entries.values())


def recorded_in(*folders: Path) -> list[Entry]:
    """The rows that these sweeps were compared with, each once."""
    paths = (path for folder in folders for path in files_named(RECORDED, folder))
    return list({_key(e.runs[0]): e for path in paths for e in read_lines(path)}.values())


def read_lines(path: Path) -> list[Entry]:
    entries: list[Entry] = []
    try:
        for line in map(json.loads, path.read_bytes().splitlines()):
            if "config" in line:
                entries[-1].runs.append(migrations.with_defaults(line))
            elif line["format"] > _FORMAT:
                raise UsageError(f"{path} has format {line['format']}. Upgrade yb-jax to read it.")
            else:
                tuning = line["trials"] and stored.tuning_from(line["trials"])
                entries.append(
                    Entry([], tuning, line["rules"] and stored.rules_from(line["rules"]))
                )
    except (json.JSONDecodeError, UnicodeError, LookupError, TypeError):
        raise UsageError(f"{path} is damaged. Restore it or move it away.") from None
    return entries


def write_lines(path: Path, entries: Iterable[Entry]) -> None:
    lines: list[dict[str, Any]] = []
    for entry in entries:
        rules = entry.rules and entry.rules._asdict()
        trials = entry.tuning and dataclasses.asdict(entry.tuning)
        lines.append({"format": _FORMAT, "mixer": entry.mixer, "rules": rules, "trials": trials})
        for run in entry.runs:
            defaults = migrations.defaults_for(run["config"])
            config = {k: v for k, v in run["config"].items() if v != defaults[k] or k == "mixer"}
            lines.append(run | {"config": config})
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, "".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines))


def _begun(result: Result, folder: Path) -> Entry:
    entry = Entry([result], None, stored.read_rules(folder.parent), folder)
    tuning, settings = stored.read_tuning(folder), entry.settings
    if tuning and tuning.chosen and settings == settings | tuning.chosen.settings:
        entry.tuning = tuning
    latest = stored.read_versions(folder.parent).get(entry.mixer, settings[CODE])
    entry.is_outdated = latest != settings[CODE]
    return entry


def _key(result: Result) -> str:
    """A mixer's file may have moved between its runs."""
    entry = Entry([result])
    known = {"mixer": entry.mixer} if entry.settings[CODE] else {}
    return json.dumps([entry.settings | known, result["data"]], sort_keys=True)


def _scores(result: Result) -> dict[str, Any]:
    figures = metric_of(result), "loss"
    return {key: result.get(key) for name in figures for key in (f"val_{name}", f"test_{name}")}
