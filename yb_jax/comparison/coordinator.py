"""`sweep`: tasks x mixers x seeds in one folder, with or without tuning."""

import contextlib
import dataclasses
import hashlib
import os
import re
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from yb_jax.comparison.plan import choices, planning, stored
from yb_jax.comparison.plan.cells import Cell, Plan, Race, cell_name, safe_name
from yb_jax.comparison.plan.ledger import Ledger
from yb_jax.comparison.plan.statistics import LOOKS
from yb_jax.comparison.plan.tuning import FINAL_SEED, SHORT_SEED
from yb_jax.comparison.record import against as reference
from yb_jax.comparison.record.entries import Entry
from yb_jax.comparison.report.documents import write_report
from yb_jax.comparison.run import dispatch, rehearsal
from yb_jax.comparison.run.executors import WorkerOptions, make_workers
from yb_jax.comparison.run.state import SweepState
from yb_jax.console import muted, say, without_repeats
from yb_jax.errors import MissingDataError, UsageError, require_choice, require_whole
from yb_jax.files import as_path, as_text
from yb_jax.training.engine import hosts
from yb_jax.training.engine.interrupts import deadline_after
from yb_jax.training.settings.config import FIELDS, FREE, Config, unknown_name
from yb_jax.training.settings.recipes import load_recipe, task_names
from yb_jax.training.settings.suitability import UnsuitedError, examine_own_mixers
from yb_jax.training.store.workdir import locked

_FIRST_SEED = (0,)


@dataclasses.dataclass
class Sweep:
    """What a sweep did. `failures` maps runs to their errors, and `skipped` tasks to theirs.

    `left` counts the runs that were still to do when its minutes were over.
    """

    workdir: Path
    results: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    failures: dict[str, str] = dataclasses.field(default_factory=dict)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)
    report: str = ""
    left: int = 0


def sweep(
    tasks: Sequence[str] = (),
    mixers: Sequence[Any] | None = None,
    seeds: Sequence[int] | str = _FIRST_SEED,
    preset: str = "quick",
    workdir: str | os.PathLike[str] = "",
    *,
    tune: bool = False,
    rates: Sequence[float] | None = None,
    trial_steps: int = 0,
    max_seeds: int = 0,
    match: str = "",
    workers: int = 0,
    devices_per_run: int = 0,
    executor: Executor | None = None,
    minutes: float = 0,
    dry_run: bool = False,
    show_settings: bool = False,
    against: str | os.PathLike[str] = "",
    **overrides: Any,
) -> Sweep:
    """Runs every combination, skipping finished runs and carrying on past failed ones.

    Args:
        tasks: names or recipe files. `["all"]` is every task whose data is at hand. The default
            is `induction`, or the user's file if `data=` is given.
        mixers: as in `make_config`. By default those that the task's recipe lists, or else the
            paper's five, `yb_circuit` and the controls. `"yb@num_basis=4"` is a row with options
            of its own.
        seeds: one run each. `"auto"` gives every mixer three, and then five and ten to those that
            are not yet behind.
        preset, **overrides: as in `make_config`. An option goes to every mixer that has it, or to
            one if named as in `"lru.num_states"`.
        workdir: by default a folder under `runs/` named after the preset and the overrides.
        tune: first give every mixer equally many trials on validation data, and then run the
            seeds with each mixer's best.
        rates: the first learning rates to try. By default three, around the recipe's.
        trial_steps: the length of a short trial. By default a third of a run, or all of it on a
            task that is learned abruptly.
        max_seeds: where `seeds="auto"` stops, in place of ten.
        match: `"parameters"` sizes each model's MLP so that all have the largest one's
            parameters, and `"none"` does not. By default the recipe decides.
        workers: how many runs train at a time. By default one for each CPU core or device,
            and three for each accelerator if the models are small.
        devices_per_run: by default one; a sweep of a single run gives it all of them.
        executor: trains the runs, in place of this machine's workers. Its own workers must see
            `workdir` and the data at the same paths.
        minutes: return within this time, with every run at a checkpoint. The same call goes on.
        dry_run: train and write nothing. The `report` has each mixer's size and estimated cost.
        show_settings: with `dry_run`, also each setting with its origin.
        against: `"record"`, or another sweep's folder. The mixers get the trials, the matching and
            the seeds that its rows had, and the report ranks them among those rows.
    """
    deadline = deadline_after(minutes)
    tasks, workdir = _listed("tasks", tasks), as_text("workdir", workdir)
    are_flags = all(isinstance(flag, int) for flag in (tune, dry_run, show_settings))
    if not are_flags or not isinstance(overrides.get("options", {}), dict):
        raise UsageError(
            "tune, dry_run and show_settings must be true or false, and options a dict."
        )
    if show_settings and not dry_run:
        raise UsageError("--show_settings is part of a dry run. Add --dry_run.")
    require_whole(0, max_seeds=max_seeds)
    require_choice("match", as_text("match", match) or "none", planning.MATCHES)
    everything = tasks == ["all"]
    default = "" if overrides.get("data") else "induction"
    names = task_names() if everything else list(dict.fromkeys(map(str, tasks))) or [default]
    mixers = None if mixers is None else _listed("mixers", mixers)
    rates = None if rates is None else _listed("rates", rates)
    request = planning.Request(
        mixers, preset, overrides, tune, rates, trial_steps, match, as_text("against", against)
    )
    options = WorkerOptions(workers, devices_per_run, executor)
    _check(request)
    options.check()
    empty = _without_cells(seeds, max_seeds, tune)
    outcome = Sweep(as_path("workdir", workdir or default_workdir(request)))

    with muted(not hosts.is_primary()), without_repeats(), contextlib.ExitStack() as locks:
        asked = hosts.together(lambda: planning.requested(names, request, everything))
        if not dry_run:
            folders = [outcome.workdir / safe_name(rows[0].config.task) for rows in asked.values()]
            hosts.on_primary(lambda: [locks.enter_context(locked(folder)) for folder in folders])
        cells, rivals = hosts.together(lambda: _cells(asked, request, outcome, everything))
        races = {task: reference.race_of(entries) for task, entries in rivals.items()}
        if seeds is not _FIRST_SEED:
            races = {t: Race(empty.seeds, empty.looks, race.rivals) for t, race in races.items()}
        state = SweepState(dataclasses.replace(empty, cells=cells, races=races), outcome.workdir)
        if dry_run:
            state.read()
            outcome.report = rehearsal.describe(state, show_settings)
        elif cells:
            _carry_out(state, rivals, options, deadline)
            outcome.results, outcome.left = state.ledger.results(), len(state.ledger.expected)
        outcome.failures |= state.ledger.failures()
        if not dry_run:
            hosts.on_primary(lambda: _conclude(outcome, state.ledger))
    return outcome


def _conclude(outcome: Sweep, ledger: Ledger) -> None:
    folder, cells = outcome.workdir, ledger.plan.cells
    if cells or outcome.skipped:
        names = (name for c in cells for name in (c.config.task, c.name, cell_name(c.config)))
        tried = {*ledger.outcomes, *names}
        stored.write_causes(folder / stored.SKIPPED, tried, outcome.skipped)
        stored.write_causes(folder / stored.FAILED, tried, outcome.failures)
    for cell in {cell.config.task: cell for cell in cells if cell.search}.values():
        if recipe := choices.write_recipe((folder / cell.name).parent, cell):
            say(f"To use these choices without tuning again: --task={recipe}")
    if outcome.results or outcome.skipped or (outcome.left and (folder / "report.md").exists()):
        outcome.report = write_report(folder)


def default_workdir(request: planning.Request) -> Path:
    """Different settings get different folders, so that a short trial never blocks a full run."""
    changes = {
        name: value for name, value in request.overrides.items() if value != {} and name not in FREE
    }
    changes |= {
        n: v for n in ("rates", "trial_steps", "match", "against") if (v := getattr(request, n))
    }
    suffix = "".join(f"-{name}={value}" for name, value in sorted(changes.items()))
    if not re.fullmatch(r"[\w.=-]{0,60}", suffix):
        suffix = "-" + hashlib.sha256(suffix.encode()).hexdigest()[:8]
    return Path(
        "runs", safe_name(str(request.preset)) + ("-tuned" if request.tune else "") + suffix
    )


def _listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | os.PathLike | type):
        return [values] if values else []
    if not isinstance(values, Iterable):
        raise UsageError(f"{name} must be a list, not {values!r}.")
    return list(values)


def _check(request: planning.Request) -> None:
    for name in request.overrides.keys() - FIELDS.keys():
        raise unknown_name("setting", name, list(FIELDS))
    for name in request.overrides.keys() & {"task", "mixer", "seed"}:
        raise UsageError(f"A sweep takes {name}s=, not {name}=.")
    require_whole(0, trial_steps=request.trial_steps)
    if not request.tune and (request.rates is not None or request.trial_steps):
        raise UsageError("--rates and --trial_steps describe trials. Add --tune.")
    if request.against and not request.mixers:
        raise UsageError("--against ranks your mixers among stored rows. Name them in --mixers.")
    if request.against and (request.match or request.trial_steps):
        raise UsageError("--against decides the matching and the trials. Drop the flags for them.")
    if request.overrides.get("init_from"):
        raise UsageError("A sweep compares models from scratch. Train one run with --init_from.")
    if request.overrides.get("trial"):
        raise UsageError("A sweep reports test scores. For trials, use --tune.")
    if request.match and request.overrides.get("parameters"):
        raise UsageError("--parameters and --match both set the models' size. Drop one.")


def _without_cells(seeds: Sequence[int] | str, max_seeds: int, tune: bool) -> Plan:
    if isinstance(seeds, str) and seeds == "auto":
        require_whole(2, max_seeds=(most := max_seeds or LOOKS[-1]))
        return Plan((), tuple(range(most)), (*(n for n in LOOKS if n < most), most))
    if max_seeds:
        raise UsageError("--max_seeds caps a race of seeds. Add --seeds=auto.")
    if not (listed := _listed("seeds", seeds)):
        raise UsageError("A sweep needs a seed.")
    for seed in listed:
        require_whole(0, seed=seed)
        if seed >= (limit := min(SHORT_SEED, FINAL_SEED) if tune else 2**31):
            raise UsageError(f"seed must be below {limit}, not {seed}.")
    return Plan((), tuple(dict.fromkeys(map(int, listed))))


def _cells(
    asked: dict[str, list[planning.Asked]], request: planning.Request, outcome: Sweep, lenient: bool
) -> tuple[tuple[Cell, ...], dict[str, list[Entry]]]:
    """And each task's stored rivals. What cannot run joins `skipped` or `failures` instead."""
    cells: list[Cell] = []
    rivals: dict[str, list[Entry]] = {}
    against = request.against
    if against and Path(against).expanduser().resolve() == outcome.workdir.resolve():
        raise UsageError("--against names the sweep's own folder. Choose another --workdir.")
    for task, rows in asked.items():
        name = rows[0].config.task
        theirs = reference.rivals_of(against, rows[0].config) if against else []
        terms = reference.reference_of(against, theirs, load_recipe(task)) if theirs else None
        if not (rows := [row for row in rows if _is_sound(row.config, outcome)]):
            continue
        try:
            cells += planning.plan_task(task, rows, request, outcome.workdir, terms)
            rivals |= {name: theirs} if theirs else {}
        except planning.DataError as error:
            missing = isinstance(error.__cause__, MissingDataError)
            if request.tune and not missing and error.__cause__:
                raise error.__cause__ from None
            skipped = missing and lenient
            (outcome.skipped if skipped else outcome.failures)[name] = str(error)
            say(f"{name}: {'skipped' if skipped else 'failed'}. {error}")
    return tuple(cells), rivals


def _is_sound(config: Config, outcome: Sweep) -> bool:
    try:
        examine_own_mixers(config)
    except UnsuitedError as error:
        outcome.failures[cell_name(config)] = str(error)
        return False
    return True


def _carry_out(
    state: SweepState, rivals: dict[str, list[Entry]], options: WorkerOptions, deadline: float
) -> None:
    plan, first = state.ledger.plan, state.ledger.plan.cells[0]
    is_lone = len(plan.cells) == len(plan.race(first.config.task).seeds) == 1 and not first.search
    together = hosts.are_several() or (is_lone and options == WorkerOptions())
    team = None if together else make_workers(options, [cell.config for cell in plan.cells])
    hosts.on_primary(lambda: state.write_plan(rivals))
    state.read()
    hosts.on_primary(state.write_progress)
    say(rehearsal.summary(state))
    if rivals:
        say(rehearsal.forecast(state))
    if team is None:
        dispatch.one_by_one(state, deadline)
    elif state.ledger.ready:
        with team as workers:
            dispatch.Dispatcher(state, workers, deadline).run()
    if left := len(state.ledger.expected):
        more = " or more" if plan.is_raced else ""
        minutes = (state.seconds_left({}) or 0) / 60
        work = f", about {minutes:,.0f} minute(s) for one worker" if minutes else ""
        say(f"Out of time, with {left} run(s){more} still to do{work}. The same command goes on.")
