"""Tasks x mixers x seeds, in one folder."""

import dataclasses
import hashlib
import os
import re
import time
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from yb_jax.console import clock, muted, say
from yb_jax.errors import MissingDataError, RunError, UsageError, require_choice
from yb_jax.layers.registry import option_defaults
from yb_jax.training.comparison.report import record_skips, write_report
from yb_jax.training.config import FIELDS, Config
from yb_jax.training.engine import hosts
from yb_jax.training.launch import is_finished, train
from yb_jax.training.mixers import mixer_class, resolve_mixer, short_name
from yb_jax.training.recipes import make_config, task_names

DEFAULT_MIXERS = ("yb", "s4d_lin", "lru", "transformer", "fnet")


@dataclasses.dataclass
class Sweep:
    """What a sweep did. `failures` maps runs to their errors, and `skipped` tasks to theirs."""

    workdir: Path
    results: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    failures: dict[str, str] = dataclasses.field(default_factory=dict)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)
    report: str = ""


def sweep(
    tasks: Sequence[str] = (),
    mixers: Sequence[str] = DEFAULT_MIXERS,
    seeds: Sequence[int] = (0,),
    preset: str = "quick",
    workdir: str | os.PathLike[str] = "",
    **overrides: Any,
) -> Sweep:
    """Runs every combination, skipping finished runs and carrying on past failed ones.

    Args:
        tasks: names or recipe files. `["all"]` is every task whose data is at hand. The default
            is `induction`, or the user's file if `data=` is given.
        mixers, preset, **overrides: as in `make_config`. An option goes to every mixer that has
            it, or to one if named as in `"lru.num_states"`.
        seeds: one run each.
        workdir: by default a folder under `runs/` named after the preset and the overrides.
    """
    everything = list(tasks) == ["all"]
    names = (
        task_names()
        if everything
        else list(tasks) or ["" if overrides.get("data") else "induction"]
    )
    options = _options_by_mixer([resolve_mixer(m) for m in mixers], overrides.get("options", {}))
    configs = [
        make_config(task, mixer, preset, **{**overrides, "seed": seed, "options": options[mixer]})
        for task in dict.fromkeys(names)
        for mixer in options
        for seed in dict.fromkeys(seeds)
    ]
    outcome = Sweep(Path(workdir or default_workdir(preset, overrides)).expanduser())
    folders = [outcome.workdir / _run_name(config) for config in configs]
    if not configs or len(set(folders)) < len(folders):
        raise UsageError(
            "A sweep needs a mixer, a seed, and distinct names for its tasks and mixers."
        )
    with muted(not hosts.is_primary()):
        _run_all(dict(zip(folders, configs, strict=True)), outcome, skip_missing=everything)

    def report() -> None:
        if outcome.results or outcome.skipped:
            record_skips(outcome.workdir, {config.task for config in configs}, outcome.skipped)
            outcome.report = write_report(outcome.workdir, outcome.failures)

    hosts.on_primary(report)
    return outcome


def default_workdir(preset: str, overrides: dict[str, Any]) -> Path:
    """Different settings get different folders, so that a short trial never blocks a full run."""
    changes = {k: v for k, v in overrides.items() if v != {} and not FIELDS[k].metadata.get("free")}
    suffix = "".join(f"-{name}={value}" for name, value in sorted(changes.items()))
    if not re.fullmatch(r"[\w.=-]{0,60}", suffix):
        suffix = "-" + hashlib.sha256(suffix.encode()).hexdigest()[:8]
    return Path("runs", _safe(preset) + suffix)


def _run_all(runs: dict[Path, Config], outcome: Sweep, skip_missing: bool) -> None:
    durations: list[float] = []
    without_data: dict[str, str] = {}
    for index, (folder, config) in enumerate(runs.items()):
        if config.task in without_data:
            continue
        name, was_finished = _run_name(config), is_finished(folder)
        to_do = sum(
            not is_finished(f) and runs[f].task not in without_data for f in list(runs)[index:]
        )
        left = f", about {clock(to_do * sum(durations) / len(durations))} left" if durations else ""
        say(f"[{index + 1}/{len(runs)}] {name}{' (finished before)' if was_finished else left}")
        began = time.monotonic()
        try:
            result = train(config, folder)
        except MissingDataError as error:
            without_data[config.task] = str(error)
            if skip_missing:
                outcome.skipped[config.task] = str(error)
                say(f"  skipped: {error}")
            else:
                outcome.failures[config.task] = str(error)
        except Exception as error:  # One broken mixer must not cost the rest of the night.
            expected = isinstance(error, UsageError | RunError | OSError)
            outcome.failures[name] = str(error) if expected else f"{type(error).__name__}: {error}"
            say(f"  failed: {error}" if expected else traceback.format_exc())
        else:
            outcome.results.append(result)
            say(f"  test accuracy {result['test_accuracy']:.4f}")
            if not was_finished:
                durations.append(time.monotonic() - began)
                jax.clear_caches()


def _options_by_mixer(mixers: list[str], options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    routed: dict[str, dict[str, Any]] = {mixer: {} for mixer in mixers}
    valid = {m: list(option_defaults(mixer_class(m))) for m in mixers}
    for key, value in sorted(options.items(), key=lambda item: "." in item[0]):
        owner, _, option = key.rpartition(".")
        if owner:
            require_choice("mixer in an option", owner, map(short_name, mixers))
        targets = [mixer for mixer in mixers if owner in ("", short_name(mixer))]
        require_choice("option", option, sorted({name for m in targets for name in valid[m]}))
        for mixer in (mixer for mixer in targets if option in valid[mixer]):
            routed[mixer][option] = value
    return routed


def _run_name(config: Config) -> str:
    return f"{_safe(config.task)}/{_safe(short_name(config.mixer))}/seed{config.seed}"


def _safe(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name)
