"""From a user's path to records, and from those to a source."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from yb_jax.data.cache import require_room
from yb_jax.data.config import MAX_LENGTH, MAX_VOCABULARY, DataConfig, ReadOptions
from yb_jax.data.own import audio, files, folders, targets, windows
from yb_jax.data.own.files import File
from yb_jax.data.own.formats import format_of, tfds
from yb_jax.data.own.names import listing
from yb_jax.data.own.records import Record, Records
from yb_jax.data.own.request import Request, Schema
from yb_jax.data.own.sound_labels import SUFFIXES, TABLES
from yb_jax.data.preprocessing import encode, encode_text
from yb_jax.data.source import CLASSIFICATION, PER_STEP, UNSCORED, Example, Layout, Source
from yb_jax.errors import UsageError

_TEXT_LENGTH, _LANES = 1024, 4


def source(config: DataConfig) -> Source:
    if not config.data:
        raise UsageError("Name your file with --data=PATH, or a task with --task=NAME.")
    if config.data.startswith(tfds.PREFIX):
        paths = [tfds.find_prepared(config.data.removeprefix(tfds.PREFIX), config.data_dir)[1]]
    else:
        path = _existing(config.data)
        found = _listed(path, config)
        # Only what is read makes the cached copy stale: runs may be written into the same folder.
        chosen = [file for file in found if file.suffix in (*SUFFIXES, *TABLES, ".txt", ".lst")]
        if found and not _is_sound(found):
            chosen = [file for file, _ in _data_files(found, str(path), config)]
        paths = [Path(file.where) for file in chosen] or [path]
    options = [getattr(config, field.name) for field in dataclasses.fields(ReadOptions)]

    def read() -> tuple[Layout, Iterator[Example]]:
        records = read_records(config.data, config, data_dir=config.data_dir)
        layout = _layout(records, config)
        if config.window:
            return _windows(records, layout, config)
        require_room(len(records), layout)
        return layout, examples_of(records, layout)

    seed = [config.data_seed] if config.window else []
    return Source(paths, ["file", config.length, config.look_ahead, options, *seed], read)


def read_records(
    data: str,
    options: ReadOptions,
    labelled: bool = True,
    data_dir: str = "",
    schema: Schema | None = None,
) -> Records:
    """Every example in a file, a folder, an archive or `tfds:NAME`, in order.

    `schema` is that of the file that a model was trained on, which this data is matched to.
    """
    result, request = Records(), Request(options, labelled, schema or Schema())
    if data.startswith(tfds.PREFIX):
        tfds.read_tfds(data.removeprefix(tfds.PREFIX), data_dir, options, labelled, result)
    elif (found := _listed(path := _existing(data), options)) or path.is_dir():
        _add_folder(found, data, request, result)
    elif _is_sound([File.at(path)]):
        audio.add_files([File.at(path)], data, request, result)
    else:
        _add_file(File.at(path), request, result)
    if labelled and result.kind == "text" and all(map(_names_a_sound, result)) and len(result):
        raise UsageError(f"The texts of {data} name WAV files. To read those, set --file_column.")
    if not len(result):
        raise UsageError(f"{data} holds no examples.")
    if options.window and "inputs" not in result.columns:
        raise UsageError(f"{data} is no table with a row for each step. Drop --window.")
    for name in () if result.columns.get("sample_rate") else ("features", "file_column"):
        if getattr(options, name) != getattr(ReadOptions, name):
            raise UsageError(f"{data} holds no WAV file, so --{name} does not apply. Drop it.")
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


def _listed(path: Path, options: ReadOptions) -> list[File]:
    """A folder's files; or a table of sounds, with those under its folder or the one above."""
    if path.is_dir():
        return files.in_folder(path)
    is_table = options.file_column and File.at(path).suffix in TABLES
    for top in path.absolute().parents[:2] if is_table else ():
        if sounds := [file for file in files.in_folder(top) if file.suffix in SUFFIXES]:
            return [File.at(path.absolute(), top), *sounds]
    return []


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
    if _is_sound(found):
        return audio.add_files(found, where, request, result)
    chosen = _data_files(found, where, request.options)
    for file, split in chosen:
        _add_file(file, request.after(result, split or request.split), result, nested)
    if chosen:
        result.facts["format"] += f", from {listing([str(file.path) for file, _ in chosen])}"
        if others := [str(file.path) for file in found if file not in dict(chosen)]:
            result.leave_out(f"{len(others):,} file(s): {listing(others[:3])}")
    else:
        folders.add_classes(found, request, result)


def _names_a_sound(record: Record) -> bool:
    return bool(record.content.strip().lower().endswith(SUFFIXES))


def _is_sound(found: Sequence[File]) -> bool:
    """Whether WAV files outnumber the texts that folders of classes could hold."""
    return sum(file.suffix in SUFFIXES for file in found) > len(folders.class_files(found))


def _data_files(
    found: Sequence[File], where: str, options: ReadOptions
) -> list[tuple[File, str | None]]:
    return (folders.recording_files if options.window else folders.split_files)(found, where)


def _check_labels(records: Records, request: Request) -> None:
    """Sets a test split aside if its labels are withheld. Any other label must be there."""
    tested = {record.label for record in records if record.split == "test"}
    others = {record.label for record in records if record.split != "test"}
    if others and tested and tested <= {None, "-1", "?"} - (others - {None}):
        count = records.drop("test")
        records.leave_out(f"{count:,} test example(s) without labels")
        records.notes.append(
            f"The {count:,} test examples have no labels, or a stand-in such as -1, and are set"
            " aside. `yb-jax predict` can label them."
        )
    if missing := next((record for record in records if record.label is None), None):
        raise UsageError(f"{missing.where}: the label is missing. Add it or remove the row.")


def _layout(records: Records, config: DataConfig) -> Layout:
    (names, is_numeric), first = targets.named(records, config), next(iter(records)).content
    first = first[:, :-1] if records.is_stepwise else first
    unsplit = next((record for record in records if not record.split), None)
    if unsplit and any(record.split for record in records):
        raise UsageError(
            f"{unsplit.where} names no split, though other rows do. Add train, val or test."
        )
    if config.window and config.length not in (0, config.window):
        raise UsageError("--window sets the length of an example. Drop --length.")
    if config.group_column and next(iter(records)).group is None:
        raise UsageError(f"{config.data} has no columns, so --group_column cannot be used.")
    sizes: dict[str, int] = {}
    if records.kind == "text":
        longest = max(len(encode_text(r.content[: 2 * _TEXT_LENGTH])) for r in records)
        sizes = {"length": config.length or max(1, min(longest, _TEXT_LENGTH)), "vocab_size": 256}
    elif (
        length := config.window or config.length or max(len(r.content) for r in records)
    ) > MAX_LENGTH:
        raise UsageError(
            f"A series has {length:,} steps; the limit is {MAX_LENGTH:,}. Cut it with --length."
        )
    elif records.kind == "tokens":
        ids = records.values[:: 1 + records.is_stepwise]
        size = min(max(1, int(ids.max()) + 1), MAX_VOCABULARY)
        sizes = {"length": length, "vocab_size": size}
    else:
        sizes = {"length": length, "channels": first.shape[1] if first.ndim == 2 else 1}
        some = records.values[:100_000]
        is_flat = first.ndim == 1 or (records.is_stepwise and first.shape[1] == 1)
        if is_flat and config.kind == "auto" and some.min() >= 0 and not (some % 1).any():
            records.notes.append(
                "The values are whole numbers, and are read as measurements. If they are token"
                " ids, set --kind=tokens."
            )
    common = {
        "origin": "own data",
        "kind": records.kind,
        "label_names": names,
        "notes": records.notes,
        "is_numeric": is_numeric,
        "lanes": _LANES if records.is_stepwise and not config.look_ahead else 1,
        "objective": PER_STEP if records.is_stepwise else CLASSIFICATION,
    }
    return Layout.from_json({**common, **sizes, "facts": records.facts, "columns": records.columns})


def examples_of(records: Records, layout: Layout) -> Iterator[Example]:
    """Each record whole, however long it is."""
    labeller = targets.Labeller(records, layout)
    for record in records:
        try:
            sequence = encode(
                record.content[:, :-1] if records.is_stepwise else record.content, layout
            )
        except UsageError as error:
            raise UsageError(f"{record.where}: {error}") from None
        if records.is_stepwise:
            steps = np.c_[sequence, labeller.of_steps(record)].astype(layout.dtype)
            yield Example((steps,), 0, record.split, record.group)
        else:
            yield Example((sequence,), labeller.of(record), record.split, record.group)


def _windows(
    records: Records, layout: Layout, config: DataConfig
) -> tuple[Layout, Iterator[Example]]:
    recordings = []
    for record, ((steps,), *_) in zip(records, examples_of(records, layout), strict=True):
        classes = (
            np.where(np.isnan(steps[:, -1]), UNSCORED, 0) if layout.is_numeric else steps[:, -1]
        )
        split, group = record.split or "train", str(record.group)
        recordings.append(windows.Recording(record.where, steps, classes, split, group))
    parts, how = windows.split_up(recordings, config)
    if short := [r.where for r in recordings if len(r.steps) < config.window]:
        note = f"{len(short):,} recording(s) are shorter than a window, and are padded: {short[0]}."
        layout = dataclasses.replace(layout, notes=(*layout.notes, note))
    stride = config.stride or config.window
    layout.facts["windows"] = f"of {len(recordings):,} recording(s), every {stride:,} steps; {how}"
    if gaps := sum(len(r.steps) for r in recordings) - sum(len(part.steps) for part in parts):
        layout = layout.leaving_out(f"{gaps:,} steps in gaps")
    return layout, windows.examples(parts, layout, stride)
