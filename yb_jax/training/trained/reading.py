"""New files, read as a run's training file was."""

from typing import Any

from yb_jax.console import say
from yb_jax.data.config import ReadOptions
from yb_jax.data.own import read_records
from yb_jax.data.own.records import Record, Records
from yb_jax.data.own.request import Schema
from yb_jax.errors import UsageError
from yb_jax.training.trained.loading import Run


def read_like_training(
    run: Run, data: str, labelled: bool, data_dir: str, given: dict[str, Any]
) -> tuple[Records, list[Record]]:
    """What was read, matched to the training file's columns, and its examples."""
    layout, config = run.preprocessing.layout, run.config
    kind = "text" if layout.kind == "text" or layout.symbols else "series"
    kept = ("channels_first", "fill_gaps", "channels", "interleaved", "window", "features", "as_is")
    plain = {
        "kind": kind,
        "target": "number" if layout.is_numeric and labelled else "auto",
        **{name: getattr(config, name) for name in kept},
        **given,
    }
    for name in given.keys() & {"target", "window", "stride", "features"}:
        if given[name] != getattr(config, name):
            raise UsageError(f"The run's training has decided --{name}. Drop it.")
    if layout.paired:
        a, b = (
            read_records(data, ReadOptions(**{**plain, "text_column": column}), labelled)
            for column in _pair_columns(given.get("text_column", ""))
        )
        pairs = [
            x._replace(content=(x.content, y.content), ids=()) for x, y in zip(a, b, strict=True)
        ]
        a.id_names = []
        return a, pairs
    known = {"channels": layout.channels, **layout.columns}
    sorts = bool(config.step_column)
    schema = Schema(**known, steps=layout.length, label_names=layout.label_names, sorts=sorts)
    # The new file may be saved as the training file was, or may need none of those flags.
    saved = ("split_column", "header", "delimiter", "quoting", "decimal")
    has_columns = "inputs" in layout.columns
    named = () if has_columns else ("label_column", "text_column")
    inherited = {name: getattr(config, name) for name in (*saved, *named)}
    attempts = [{**inherited, **plain}, {**inherited, "label_column": "", **plain}, plain]
    attempts = [plain, *attempts] if has_columns else attempts
    attempts.append({"encoding": config.encoding, **attempts[1]})
    errors = []
    for options in dict.fromkeys(ReadOptions(**attempt) for attempt in attempts):
        try:
            records = read_records(data, options, labelled, data_dir or config.data_dir, schema)
        except UsageError as error:
            errors.append(error)
        else:
            for note in records.notes:
                say(note)
            if not has_columns and "left out" in records.facts:
                say(f"Not using {records.facts['left out']}.")
            return records, list(records)
    raise errors[0]


def _pair_columns(columns: str) -> list[str]:
    names = (columns or "text_a,text_b").split(",")
    if len(names) != 2:
        raise UsageError(
            "This model reads pairs. Name both columns, as in --text_column=first,second."
        )
    return names
