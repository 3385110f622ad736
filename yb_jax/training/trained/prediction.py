"""A finished run's answers for a file: `yb-jax predict`."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from yb_jax.data.own.records import Record, Records
from yb_jax.data.source import PER_STEP
from yb_jax.errors import UsageError
from yb_jax.escaping import csv_text
from yb_jax.files import require_folder_of, require_ours, write_text
from yb_jax.training.trained.loading import Run
from yb_jax.training.trained.reading import read_like_training

Answer = tuple[np.ndarray | None, Any]  # A row's outputs, if it has inputs, and its ids.


def predict_file(
    run: Run, data: str, output: str = "", data_dir: str = "", **read_options: Any
) -> None:
    """Writes CSV with a row for each row of `data`: its number, the answer, and its ids."""
    run.require_classifier()
    target, layout = Path(output).expanduser(), run.preprocessing.layout
    objective, titles = run.objective, run.objective.titles(run.label_names)
    if output:
        _require_replaceable(target, [data, run.config.data], titles)
    records, items = read_like_training(run, data, False, data_dir, read_options)
    way = _by_step if layout.objective == PER_STEP else _by_example
    id_names, answers = way(run, records, items)

    def cells(outputs: np.ndarray | None) -> list[Any]:
        return [""] * len(titles) if outputs is None else objective.cells(outputs, run.label_names)

    header = ["row", *titles]
    header += [f"input_{name}" if name in header or name.isdecimal() else name for name in id_names]
    rows = ([number, *cells(outputs), *ids] for number, (outputs, ids) in enumerate(answers, 1))
    text = csv_text([header, *rows])
    if output:
        write_text(target, text)
    else:
        print(text, end="")


def _require_replaceable(target: Path, inputs: list[str], titles: list[str]) -> None:
    """Earlier predictions are, unless they are read again."""
    require_folder_of(target)
    for path in (Path(name).expanduser() for name in inputs if name):
        if target.exists() and path.exists() and target.samefile(path):
            raise UsageError(f"{target} is the input. Give --output another path.")
    header = re.escape(csv_text([["row", *titles]]).rstrip().encode())
    require_ours(
        target, rb"\A(row,label,\"?p_|%b)[^\n]*\n1," % header, "Give --output another path."
    )


def _by_example(run: Run, records: Records, items: list[Record]) -> tuple[list[str], list[Answer]]:
    filled = [record for record in items if record.content is not None]
    examples = run.examples([r.content for r in filled], places=[r.where for r in filled])
    outputs = iter(run.outputs_of(examples))
    return records.id_names, [(None if r.content is None else next(outputs), r.ids) for r in items]


def _by_step(run: Run, records: Records, items: list[Record]) -> tuple[list[str], list[Answer]]:
    """In the order of a table's own rows, whatever its clock says; or of an array's steps."""
    outputs = run.outputs_along([r.content for r in items], [r.where for r in items])
    if not records.step_rows:
        steps = (
            (n, at, row) for n, rows in enumerate(outputs, 1) for at, row in enumerate(rows, 1)
        )
        return ["example", "step"], [(row, (n, at)) for n, at, row in steps]
    files = {rows[0][0]: None for rows in records.step_rows}
    place, several = {file: index for index, file in enumerate(files)}, len(files) > 1
    placed = [
        (
            (place[file], number),
            (values[at] if at < len(values) else None, ([file] if several else []) + ids),
        )
        for rows, values in zip(records.step_rows, outputs, strict=True)
        for at, (file, number, *ids) in enumerate(rows)
    ]
    placed.sort(key=lambda pair: pair[0])
    return (["file"] if several else []) + records.id_names, [answer for _, answer in placed]
