"""From a user's path to records, and from those to a source."""

import collections
import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from yb_jax.data.cache import require_room
from yb_jax.data.config import MAX_CLASSES, MAX_LENGTH, MAX_VOCABULARY, DataConfig, ReadOptions
from yb_jax.data.own import files, folders
from yb_jax.data.own.files import File
from yb_jax.data.own.formats import format_of, tfds
from yb_jax.data.own.names import listing
from yb_jax.data.own.numbers import is_number, whole_number
from yb_jax.data.own.records import Records
from yb_jax.data.own.request import Columns, Request
from yb_jax.data.preprocessing import encode, encode_text
from yb_jax.data.source import Example, Layout, Source
from yb_jax.errors import UsageError

_TEXT_LENGTH = 1024
_MOST_CLASSES_A_ROW = 0.6


def source(config: DataConfig) -> Source:
    if not config.data:
        raise UsageError("Name your file with --data=PATH, or a task with --task=NAME.")
    if config.data.startswith(tfds.PREFIX):
        paths = [tfds.find_prepared(config.data.removeprefix(tfds.PREFIX), config.data_dir)[1]]
    else:
        path = _existing(config.data)
        found = files.in_folder(path) if path.is_dir() else []
        # Only what is read makes the cached copy stale: runs may be written into the same folder.
        chosen = (
            [file for file, _ in folders.split_files(found, str(path))] if path.is_dir() else []
        )
        paths = [Path(file.where) for file in chosen] or [path]
    options = [getattr(config, field.name) for field in dataclasses.fields(ReadOptions)]

    def read() -> tuple[Layout, Iterator[Example]]:
        records = read_records(config.data, config, data_dir=config.data_dir)
        layout = _layout(records, config)
        require_room(len(records), layout)
        return layout, _examples(records, layout)

    return Source(paths, ["file", config.length, options], read)


def read_records(
    data: str,
    options: ReadOptions,
    labelled: bool = True,
    data_dir: str = "",
    columns: Columns | None = None,
) -> Records:
    """Every example in a file, a folder, an archive or `tfds:NAME`, in order.

    `columns` are those of the file that a model was trained on, which this data is matched to.
    """
    result, request = Records(), Request(options, labelled, columns or Columns())
    if data.startswith(tfds.PREFIX):
        tfds.read_tfds(data.removeprefix(tfds.PREFIX), data_dir, options, labelled, result)
    elif (path := _existing(data)).is_dir():
        _add_folder(files.in_folder(path), data, request, result)
    else:
        _add_file(File.at(path), request, result)
    if not len(result):
        raise UsageError(f"{data} holds no examples.")
    if labelled:
        _check_labels(result, request)
    if empty := [r.where for r in result if result.kind == "text" and not r.content.strip()]:
        if labelled and len(empty) == len(result):
            raise UsageError(f"Every text in {data} is empty. Check --text_column.")
        result.notes.append(f"Keeping {len(empty):,} empty text(s), the first at {empty[0]}.")
    return result


def _existing(data: str) -> Path:
    if not (path := Path(data).expanduser()).exists():
        raise UsageError(f"{path} does not exist. Check --data.")
    return path


def _add_file(file: File, request: Request, result: Records, nested: bool = False) -> None:
    if found := format_of(file, request.options.encoding):
        result.facts.setdefault("format", found.name)
        if re.search(r"_(TRAIN|TEST)\b", file.path.name) and found.name == "delimited text":
            request = request._replace(label_first=True)
        found.read(file, request, result)
    elif nested:
        raise UsageError(f"{file.where} is an archive inside an archive. Unpack the outer one.")
    else:
        with files.opened_zip(file) as archive:
            _add_folder(files.in_archive(archive, file.where), file.where, request, result, True)


def _add_folder(
    found: Sequence[File], where: str, request: Request, result: Records, nested: bool = False
) -> None:
    found = folders.without_common_top(found)
    chosen = folders.split_files(found, where)
    for file, split in chosen:
        _add_file(file, request.after(result, split or request.split), result, nested)
    if chosen:
        result.facts["format"] += f", from {listing([str(file.path) for file, _ in chosen])}"
    else:
        folders.add_classes(found, request, result)


def _check_labels(records: Records, request: Request) -> None:
    """Sets a test split aside if its labels are withheld. Any other label must be there."""
    tested = {record.label for record in records if record.split == "test"}
    others = {record.label for record in records if record.split != "test"}
    if others and tested and tested <= {None, "-1", "?"} - (others - {None}):
        count = records.drop("test")
        records.notes.append(
            f"The {count:,} test examples have no labels, or a stand-in such as -1, and are set"
            " aside. `yb-jax predict` can label them."
        )
    if missing := next((record for record in records if record.label is None), None):
        raise UsageError(f"{missing.where}: the label is missing. Add it or remove the row.")


def _layout(records: Records, config: DataConfig) -> Layout:
    names, first = _label_names(records), next(iter(records)).content
    if config.group_column and next(iter(records)).group is None:
        raise UsageError(f"{config.data} has no columns, so --group_column cannot be used.")
    sizes: dict[str, int] = {}
    if records.kind == "text":
        longest = max(len(encode_text(r.content[: 2 * _TEXT_LENGTH])) for r in records)
        sizes = {"length": config.length or max(1, min(longest, _TEXT_LENGTH)), "vocab_size": 256}
    elif (length := config.length or max(len(r.content) for r in records)) > MAX_LENGTH:
        raise UsageError(
            f"A series has {length:,} steps; the limit is {MAX_LENGTH:,}. Cut it with --length."
        )
    elif records.kind == "tokens":
        size = min(max(1, int(records.values.max()) + 1), MAX_VOCABULARY)
        sizes = {"length": length, "vocab_size": size}
    else:
        sizes = {"length": length, "channels": first.shape[1] if first.ndim == 2 else 1}
        some = records.values[:100_000]
        if first.ndim == 1 and config.kind == "auto" and some.min() >= 0 and not (some % 1).any():
            records.notes.append(
                "The values are whole numbers, and are read as measurements. If they are token"
                " ids, set --kind=tokens."
            )
    common = {
        "origin": "own data",
        "kind": records.kind,
        "label_names": names,
        "notes": records.notes,
    }
    return Layout.from_json({**common, **sizes, "facts": records.facts, "columns": records.columns})


def _label_names(records: Records) -> tuple[str, ...]:
    counts = collections.Counter(str(record.label) for record in records)
    names = sorted(counts)
    fix = "Check --label_column."
    if records.likely_labels:
        fix = f"The label is likely another column: set --label_column={records.likely_labels[0]}."
    fractions = all(map(is_number, names)) and any(whole_number(name) is None for name in names)
    crowded = len(records) >= 8 and len(names) > _MOST_CLASSES_A_ROW * len(records)
    if crowded or (fractions and len(names) > 25):
        cause = (
            "is continuous, and a classifier needs classes"
            if fractions
            else "has nearly one class a row"
        )
        raise UsageError(
            f"The label ({records.facts.get('label')}) {cause}: {len(names):,} values in"
            f" {len(records):,} rows, such as {listing(names[:3])}. {fix}"
        )
    if not 2 <= len(names) <= MAX_CLASSES:
        raise UsageError(
            f"The data has {len(names):,} distinct label(s) ({listing(names)}), and a classifier"
            f" needs from 2 to {MAX_CLASSES:,}. {fix}"
        )
    spellings = collections.Counter(name.casefold() for name in names)
    if alike := [name for name in names if spellings[name.casefold()] > 1]:
        records.notes.append(
            f"Labels that differ only in case are separate classes: {listing(alike)}."
        )
    if lone := [record for record in records if counts[str(record.label)] == 1]:
        records.notes.append(
            f"Check for a typo or a row of totals: one example alone has the label"
            f" {listing([str(record.label) for record in lone])}, the first at {lone[0].where}."
        )
    unsplit = next((record for record in records if not record.split), None)
    if unsplit and any(record.split for record in records):
        raise UsageError(
            f"{unsplit.where} names no split, though other rows do. Add train, val or test."
        )
    if all(re.fullmatch(r"-?\d{1,18}", name) for name in names):
        names.sort(key=int)
    return tuple(names)


def _examples(records: Records, layout: Layout) -> Iterator[Example]:
    number = {name: index for index, name in enumerate(layout.label_names)}
    for record in records:
        try:
            sequence = encode(record.content, layout)
        except UsageError as error:
            raise UsageError(f"{record.where}: {error}") from None
        yield Example((sequence,), number[str(record.label)], record.split, record.group)
