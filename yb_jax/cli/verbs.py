"""`yb-jax`: parses a command line, calls the library, and turns errors into exit codes."""

import contextlib
import dataclasses
import itertools
import json
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from absl import app
from absl import flags as absl_flags

import yb_jax
from yb_jax import comparison, runtime, training
from yb_jax.cli import catalog, flags, process, verification
from yb_jax.cli.flags import Flag
from yb_jax.comparison.plan.planning import DEFAULT_MIXERS
from yb_jax.comparison.report import classes, quantities
from yb_jax.comparison.report.lengths import evaluate_lengths
from yb_jax.comparison.run import executors
from yb_jax.console import printable, say
from yb_jax.data import DataConfig, load_dataset, summary
from yb_jax.data.config import ReadOptions
from yb_jax.errors import OutOfTimeError, RunError, UsageError, require_choice
from yb_jax.files import explained
from yb_jax.training.engine import hosts
from yb_jax.training.engine.interrupts import OUT_OF_TIME, is_still_preparing
from yb_jax.training.launch import dry_run
from yb_jax.training.settings.config import FIELDS
from yb_jax.training.settings.making import configured, require_applicable
from yb_jax.training.settings.mixers import MixerSpec, parse_options
from yb_jax.training.store.workdir import runs_under
from yb_jax.training.trained import exporting, prediction
from yb_jax.training.trained.generation import showable

Given = dict[str, Any]
_SIGPIPE = 13


def _train(given: Given) -> int:
    """Train one mixer on one task. The same command resumes."""
    minutes = given.pop("minutes", 0)
    if given.pop("dry_run", False):
        workdir = given.pop("workdir", "")
        print(dry_run(training.make_config(**_start(given)), workdir), end="")
        return 0
    workdir = _required(given, "workdir")
    result = training.train(training.make_config(**_start(given)), workdir, minutes=minutes)
    if hosts.is_primary():
        if "test_classes" in result and result["config"]["source"] == "file":
            say(classes.describe(result, Path(workdir).expanduser()))
        if "test_targets" in result:
            say(quantities.describe(result, Path(workdir).expanduser()))
        print(json.dumps({k: v for k, v in result.items() if not isinstance(v, dict)}, indent=1))
    return 0


def _bench(given: Given) -> int:
    """Train tasks x mixers x seeds, and report."""
    tasks = flags.words(given.pop("task", ""))
    mixers = flags.words(given.pop("mixers", "")) or None
    if given.get("seeds", "auto") != "auto":
        given["seeds"] = flags.integers(given["seeds"], "seeds")
    if "rates" in given:
        given["rates"] = flags.numbers(given["rates"], "rates")
    address, settings = given.pop("cluster", None), _start(given)
    with contextlib.nullcontext() if address is None else executors.cluster(address) as executor:
        outcome = comparison.sweep(tasks, mixers, executor=executor, **settings)
    if hosts.is_primary():
        if outcome.report:
            print(outcome.report, end="", flush=True)
        if outcome.report and not settings.get("dry_run"):
            say(f"\nThe report is in {outcome.workdir}/report.*")
        for name, cause in outcome.failures.items():
            say(f"yb-jax: {name} failed. {cause}")
    return OUT_OF_TIME if outcome.left else 1 if outcome.failures else 0


def _inspect(given: Given) -> int:
    """Say what is understood of --data or of a task's data, and train nothing."""
    task, preset = given.pop("task", ""), given.pop("preset", "quick")
    config = configured(task, MixerSpec.parse("none"), preset, given)
    require_applicable([config], given)
    print(printable(summary.describe(load_dataset(config))))
    return 0


def _report(given: Given) -> int:
    """Write the table and the learning curves of every result in a folder."""
    others = [name for name in given.get("merge", "").split(",") if name]
    print(comparison.write_report(given.get("workdir", "runs"), merge=others), end="")
    return 0


def _eval(given: Given) -> int:
    """Score runs on their test sets or on --data, and at other --lengths."""
    workdir, mixer = _required(given, "workdir"), given.pop("mixer", "")
    folders = [workdir] if Path(workdir).expanduser().exists() else workdir.split(",")
    runs = {str(run): training.load_run(run, mixer) for top in folders for run in runs_under(top)}
    if "lengths" in given:
        lengths = flags.integers(given.pop("lengths"), "lengths")
        plot = Path(given.pop("plot", Path(folders[0], "lengths.png"))).expanduser()
        scores = evaluate_lengths(runs, lengths, plot, **given)
    elif "plot" in given:
        raise UsageError("--plot draws accuracy against length. Give --lengths too.")
    else:
        scores = {
            name: {run.preprocessing.layout.length: training.evaluate(run, **given)}
            for name, run in runs.items()
        }
    for name, by_length in scores.items():
        for length, score in by_length.items():
            figures = {**score._asdict(), **runs[name].objective.figures(score)}
            print(
                json.dumps(
                    {"length": length, **figures, **({"run": name} if len(runs) > 1 else {})}
                )
            )
    return 0


def _predict(given: Given) -> int:
    """Write the answer for each row of --data, as CSV."""
    workdir, data = _required(given, "workdir"), _required(given, "data")
    prediction.predict_file(training.load_run(workdir, given.pop("mixer", "")), data, **given)
    return 0


def _export(given: Given) -> int:
    """Write a run as a jax.export artefact, which runs without this library."""
    workdir = _required(given, "workdir")
    run = training.load_run(workdir, given.pop("mixer", ""))
    path = Path(given.pop("output", "") or Path(workdir, "model.jax")).expanduser()
    about = exporting.export(run, path, **given)
    say(f"The model is in {path}, and its inputs and label names in {about}")
    return 0


def _generate(given: Given) -> int:
    """Continue --prompt with a run of text_lm."""
    run = training.load_run(_required(given, "workdir"), given.pop("mixer", ""))
    prompt = given.pop("prompt", "")
    if run.preprocessing.layout.kind == "tokens":
        prompt = flags.integers(prompt, "prompt") if prompt else []
    pieces = run.generate_pieces([prompt], **given)
    if isinstance(prompt, list):
        ids = itertools.chain(prompt, (token for ((token,),) in pieces))
        prompt, pieces = "", ([(" " if n else "") + str(token)] for n, token in enumerate(ids))
    encoding = sys.stdout.encoding or "utf-8"
    for (piece,) in itertools.chain([[showable(prompt)]], pieces, [["\n"]]):
        print(piece.encode(encoding, "replace").decode(encoding), end="", flush=True)
    return 0


def _verify(given: Given) -> int:
    """Check the Yang-Baxter equation and each mixer's guarantees on this device."""
    if "mixers" in given:
        options = parse_options(given.get("option", []))
        specs = [MixerSpec.parse(mixer) for mixer in flags.words(given["mixers"])]
        page, passed = verification.of_mixers(specs, options, given.get("width", 8))
        print(page)
        return 0 if passed else 1
    for name in given:
        raise UsageError(f"--{name} describes --mixers. Give those too, or drop it.")
    checks = verification.run_checks()
    print(verification.describe(checks))
    return 0 if all(check.passed for check in checks) else 1


def _list(given: Given) -> int:
    """List the tasks, and the mixers with their options."""
    print(catalog.describe())
    return 0


_RUN_FLAGS = [
    Flag("option", list, "A mixer's option, as NAME=VALUE; bench also takes MIXER.NAME=VALUE."),
    *flags.config_flags(
        name
        for name in FIELDS
        if name not in ("task", "mixer", "mixer_code", "init_from", "seed", "options")
    ),
    Flag(
        "minutes", float, "Stop at a checkpoint within this time, and exit with 75 if unfinished."
    ),
    Flag("dry_run", bool, "Say what would be done, and train nothing."),
    Flag("distributed", bool, "Join the other hosts of a TPU pod or a Slurm job."),
    Flag("coordinator", str, "Or join by hand: HOST:PORT of process 0."),
    Flag("num_processes", int, "With --coordinator: how many processes there are."),
    Flag("process_id", int, "With --coordinator: which one this is."),
    Flag("local_device_ids", str, "This process's GPUs, such as 0,1. Default: its even share."),
]
_USE_FLAGS = [
    Flag("workdir", str, "The run's folder. eval also takes a sweep's, or several with commas."),
    Flag("mixer", str, "Where the run's own mixer is now, if it has moved."),
    *flags.config_flags(["data", "data_dir", *(f.name for f in dataclasses.fields(ReadOptions))]),
]
_VERBS: dict[str, tuple[Callable[[Given], int], list[Flag]]] = {
    "train": (
        _train,
        [
            Flag("workdir", str, "The run's folder."),
            *flags.config_flags(["task", "mixer", "seed", "init_from"]),
            *_RUN_FLAGS,
        ],
    ),
    "bench": (
        _bench,
        [
            Flag("task", str, "Tasks or recipe files, or 'all'. Default: induction."),
            Flag(
                "mixers",
                str,
                f"Such as yb,yb@num_basis=4. Default: the task's, or {','.join(DEFAULT_MIXERS)}.",
            ),
            Flag(
                "seeds", str, "The seeds to run, such as 0,1,2; or auto, to race them. Default: 0."
            ),
            Flag("max_seeds", int, "With --seeds=auto: the most that a mixer gets. Default: 10."),
            Flag("workdir", str, "The sweep's folder. Default: one under runs/."),
            Flag("tune", bool, "First give every mixer equally many trials on validation data."),
            Flag("rates", str, "With --tune: the first learning rates, such as 1e-3,3e-3,1e-2."),
            Flag("trial_steps", int, "With --tune: the length of a short trial. Default: a third."),
            Flag("match", str, "'parameters' sizes the MLPs to equal the models; 'none' does not."),
            Flag("against", str, "'record' or a sweep's folder: rank --mixers among its rows."),
            Flag("show_settings", bool, "With --dry_run: print each setting with its origin."),
            Flag("workers", int, "Runs at a time. Default: one a core, or up to three a device."),
            Flag("devices_per_run", int, "For large models. Default: 1, or all for a lone run."),
            Flag("cluster", str, "The address of a Dask scheduler, whose workers do the runs."),
            *_RUN_FLAGS,
        ],
    ),
    "inspect": (
        _inspect,
        flags.config_flags(["task", "preset", *(f.name for f in dataclasses.fields(DataConfig))]),
    ),
    "report": (
        _report,
        [
            Flag("workdir", str, "A folder of runs. Default: runs."),
            Flag("merge", str, "Other sweeps' folders, with commas, whose runs join the tables."),
        ],
    ),
    "eval": (
        _eval,
        [
            *_USE_FLAGS,
            *flags.config_flags(["token_dtype"]),
            Flag("lengths", str, "Lengths to score at, such as 256,1024,4096."),
            Flag("plot", str, "With --lengths: the PNG. Default: lengths.png in the first folder."),
        ],
    ),
    "predict": (_predict, [*_USE_FLAGS, Flag("output", str, "The CSV. Default: standard output.")]),
    "export": (
        _export,
        [
            *_USE_FLAGS[:2],
            Flag("output", str, "The file. Default: model.jax in the run."),
            Flag("streaming", bool, "Take samples and a state, as Run.stream does."),
            Flag("platform", str, "cpu, cuda or tpu. Default: all three."),
        ],
    ),
    "generate": (
        _generate,
        [
            *_USE_FLAGS[:2],
            Flag("prompt", str, "The text to continue, or token ids such as 15,7. Default: none."),
            Flag("length", int, "How many bytes or tokens to add. Default: 200."),
            Flag(
                "temperature", float, "Lower is safer, and 0 takes the likeliest byte. Default: 1."
            ),
            Flag("top_k", int, "Sample among this many likeliest bytes. Default: 0, for all."),
            Flag("seed", int, "Seeds the sampling. Default: 0."),
        ],
    ),
    "verify": (
        _verify,
        [
            Flag("mixers", str, "Hold these to a mixer's contract instead, as in my.py:Mine."),
            Flag("option", list, "With --mixers: an option, as NAME=VALUE or MIXER.NAME=VALUE."),
            Flag("width", int, "With --mixers: the channels. Default: 8."),
        ],
    ),
    "list": (_list, []),
}


def main(arguments: Sequence[str]) -> int:
    """Runs one command.

    Returns 0; 1 for a failure; 2 for bad input; 75 if it is out of time; or 128 plus a signal.
    """
    try:
        status = _dispatch(*arguments or ["--help"])
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # The reader has had enough, as `head` has. Python would flush again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + _SIGPIPE
    except (UsageError, RunError, OSError) as error:
        _, known = _VERBS.get(next(iter(arguments), ""), (None, []))
        message = flags.with_usable_advice(explained(error), known)
        print(f"yb-jax: {printable(message)}", file=sys.stderr)
        if isinstance(error, OutOfTimeError):
            return OUT_OF_TIME
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt as stop:
        print(f"yb-jax: {str(stop) or 'Stopped.'}", file=sys.stderr)
        return 128 + getattr(stop, "number", 2)


def _dispatch(verb: str, *rest: str) -> int:
    if verb in ("-h", "--help", "help", "--version"):
        print(yb_jax.__version__ if verb == "--version" else _usage())
        return 0
    require_choice("command", verb, _VERBS)
    action, known = _VERBS[verb]
    if {"-h", "--help"} & set(rest):
        print(f"yb-jax {verb}: {action.__doc__}\n\n{flags.describe(known)}")
        return 0
    return action(flags.parse(known, rest))


def run() -> None:
    """The installed command."""
    process.configure_process()
    try:
        app.run(main, flags_parser=_leave_flags_to_the_verb)
    except SystemExit as leaving:
        if is_still_preparing() and isinstance(leaving.code, int):
            sys.stderr.flush()
            os._exit(leaving.code)
        raise
    except Exception as error:
        if not hosts.is_lost_contact(error):
            raise
        message = "Another process of this run has ended. Start all of them again to resume."
        print(f"yb-jax: {message}", file=sys.stderr, flush=True)
        os._exit(1)  # An ordinary exit would wait for that process, and then abort.


def _leave_flags_to_the_verb(argv: list[str]) -> list[str]:
    absl_flags.FLAGS(argv[:1])
    runtime.quiet_libraries()
    return argv[1:]


def _start(given: Given) -> Given:
    """Joins any other hosts, and returns the flags that describe the runs."""
    process.join_processes(
        given.pop("distributed", False),
        given.pop("coordinator", ""),
        given.pop("num_processes", None),
        given.pop("process_id", None),
        flags.integers(ids, "local_device_ids")
        if (ids := given.pop("local_device_ids", ""))
        else None,
    )
    options = parse_options(given.pop("option", []))
    return {**given, "options": options}


def _required(given: Given, name: str) -> str:
    if not given.get(name):
        raise UsageError(f"This command needs --{name}=PATH.")
    return given.pop(name)


def _usage() -> str:
    verbs = "\n".join(f"  {verb:<8} {action.__doc__}" for verb, (action, _) in _VERBS.items())
    return (
        f"Usage: yb-jax COMMAND [--flag=value ...]\n\n{verbs}\n\nEach command has its own --help."
    )
