"""A finished run on files and at other lengths: `yb-jax eval` and `yb-jax predict`."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from yb_jax.console import say
from yb_jax.data import load_dataset, running_text
from yb_jax.data.config import ReadOptions
from yb_jax.data.dataset import Examples
from yb_jax.data.own import read_records
from yb_jax.data.own.records import Record, listing
from yb_jax.data.source import LANGUAGE, PER_TOKEN, pack
from yb_jax.errors import UsageError, require_positive
from yb_jax.escaping import csv_text
from yb_jax.files import write_text
from yb_jax.training.comparison.plots import LengthCurve, plot_lengths
from yb_jax.training.mixers import short_name
from yb_jax.training.objectives.base import Score
from yb_jax.training.run import Run


def evaluate(
    run: Run, data: str = "", length: int = 0, data_dir: str = "", **read_options: Any
) -> Score:
    """Scores a run on its own test set, or on the labelled examples in `data`.

    If `data` has splits of its own, only its test split is scored.
    """
    resized = length not in (0, run.preprocessing.layout.length)
    run = run.at_length(length) if resized else run
    objective = run.preprocessing.layout.objective
    if not data:
        config = dataclasses.replace(run.config, data_dir=data_dir or run.config.data_dir)
        if resized and objective == PER_TOKEN:  # Each split is generated from a seed of its own.
            config = dataclasses.replace(config, train_size=1, val_size=1)
        dataset = load_dataset(config)
        if not resized and dataset.fingerprint != run.fingerprint:
            raise UsageError(
                "The data is not what this run was trained on. To score other data, use --data."
            )
        return run.score(dataclasses.replace(dataset.test, preprocessing=run.preprocessing))
    if objective == LANGUAGE:
        return run.score(_windows(run, Path(data).expanduser(), read_options.get("encoding", "")))
    if objective == PER_TOKEN:
        raise UsageError(f"{run.config.task} generates its own data. Drop --data.")
    records = _read(run, data, True, data_dir, read_options)
    if tests := [record for record in records if record.split == "test"]:
        say(f"Scoring the {len(tests):,} test examples among {len(records):,}.")
        records = tests
    number = {name: index for index, name in enumerate(run.label_names)}
    for record in records:
        if record.label not in number:
            raise UsageError(
                f"{record.where}: the label {record.label!r} is none of the run's:"
                f" {listing(run.label_names)}."
            )
    labels = [number[str(record.label)] for record in records]
    examples = run.examples([r.content for r in records], labels, [r.where for r in records])
    return run.score(examples)


def evaluate_lengths(
    runs: Mapping[str, Run], lengths: Sequence[int], plot: Path, **options: Any
) -> dict[str, dict[int, Score]]:
    """`evaluate` for each run at each length, with one plot: a panel a task, a line a mixer."""
    require_positive(length=min(lengths))
    _require_folder(plot)
    scores: dict[str, dict[int, Score]] = {}
    curves = []
    for name, run in runs.items():
        scores[name] = {length: evaluate(run, length=length, **options) for length in lengths}
        metric, config = run.objective.metric, run.config
        values = {n: run.objective.figures(score)[metric] for n, score in scores[name].items()}
        twins = [n for n, r in runs.items() if _but_seed(r) == _but_seed(run)]
        others = sum(
            (r.config.task, r.config.mixer) == (config.task, config.mixer) for r in runs.values()
        )
        label = short_name(config.mixer) + (f" ({twins[0]})" if others > len(twins) else "")
        curves.append(
            LengthCurve(config.task, metric, label, run.preprocessing.layout.length, values)
        )
    plot_lengths(curves, plot)
    say(f"The plot is in {plot}")
    return scores


def _but_seed(run: Run) -> dict[str, Any]:
    return run.config.identity() | {"seed": 0}


def predict_file(
    run: Run, data: str, output: str = "", data_dir: str = "", **read_options: Any
) -> None:
    """Writes CSV with a row for each example of `data`: its number, label and probabilities."""
    run.require_classifier()
    target = Path(output).expanduser()
    if output:
        _require_folder(target)
        if target.exists() and Path(data).exists() and target.samefile(data):
            raise UsageError(f"{output} is the input. Give --output another path.")
    records = _read(run, data, False, data_dir, read_options)
    examples = run.examples([r.content for r in records], places=[r.where for r in records])
    rows = (
        [number, run.label_names[row.argmax()], *np.round(row, 6).tolist()]
        for number, row in enumerate(run.probabilities_of(examples), start=1)
    )
    text = csv_text([["row", "label", *(f"p_{name}" for name in run.label_names)], *rows])
    if output:
        write_text(target, text)
    else:
        print(text, end="")


def _windows(run: Run, path: Path, encoding: str) -> Examples:
    notes: list[str] = []
    streams, layout = running_text.read_streams(path, encoding, notes), run.preprocessing.layout
    for note in notes:
        say(note)
    windows = running_text.windows(streams.get("test", streams["train"]), layout.length)
    rows, lengths = map(np.array, zip(*(pack((w,), layout) for w in windows), strict=True))
    return Examples(run.preprocessing, rows, lengths, np.zeros(0), np.arange(len(rows)))


def _require_folder(file: Path) -> None:
    if file.is_dir() or not file.parent.is_dir():
        raise UsageError(f"Cannot write {file}. Give a file's name in a folder that exists.")


def _read(
    run: Run, data: str, labelled: bool, data_dir: str, given: dict[str, Any]
) -> list[Record]:
    """Reads a file by the run's column names, or else by the usual ones."""
    layout, config = run.preprocessing.layout, run.config
    kind = "text" if layout.kind == "text" or layout.symbols else "series"
    plain = {"kind": kind, "channels_first": config.channels_first, **given}
    if layout.paired:
        first, second = _pair_columns(given.get("text_column", ""))
        a, b = (
            read_records(data, ReadOptions(**{**plain, "text_column": c}), labelled).items
            for c in (first, second)
        )
        return [x._replace(content=(x.content, y.content)) for x, y in zip(a, b, strict=True)]
    inherited = {name: getattr(config, name) for name in ("label_column", "text_column", "header")}
    attempts = [{**inherited, **plain}, {**inherited, "label_column": "", **plain}, plain]
    errors = []
    for options in dict.fromkeys(ReadOptions(**attempt) for attempt in attempts):
        try:
            records = read_records(data, options, labelled, data_dir or config.data_dir)
        except UsageError as error:
            errors.append(error)
        else:
            for note in records.notes:
                say(note)
            return records.items
    raise errors[0]


def _pair_columns(columns: str) -> list[str]:
    names = (columns or "text_a,text_b").split(",")
    if len(names) != 2:
        raise UsageError(
            "This model reads pairs. Name both columns, as in --text_column=first,second."
        )
    return names
