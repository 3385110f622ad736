"""Where sounds get their labels and splits: from a table, or from their folders and lists."""

import collections
import dataclasses
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

from yb_jax.data.own import folders, names
from yb_jax.data.own.cells import Cells
from yb_jax.data.own.decoding import Text
from yb_jax.data.own.files import File
from yb_jax.data.own.formats import format_of
from yb_jax.data.own.guessing.roles import label_roles
from yb_jax.data.own.guessing.sample import Sample
from yb_jax.data.own.records import Records, label_text
from yb_jax.data.own.request import Request
from yb_jax.data.own.table import Table
from yb_jax.errors import UnclearTableError, UsageError

SUFFIXES = (".wav", ".wave")
TABLES = (".csv", ".tsv", ".jsonl", ".xlsx", ".parquet")


class Sound(NamedTuple):
    file: File
    label: str | None = None
    split: str | None = None
    group: str | None = None


class _Index:
    """Sounds by every end of their paths, with or without the suffix."""

    def __init__(self, sounds: Sequence[File]) -> None:
        self._named = collections.defaultdict(list)
        for file in sounds:
            for parts in (file.path.parts, file.path.with_suffix("").parts):
                for start in range(len(parts)):
                    self._named[parts[start:]].append(file)

    def __getitem__(self, cell: object) -> list[File]:
        """Those that share the longest end with it. A table may be from another machine."""
        parts = PurePosixPath(str(cell).strip().replace("\\", "/")).parts
        return next(filter(None, (self._named.get(parts[n:]) for n in range(len(parts)))), [])


def labelled(
    files: Sequence[File], where: str, request: Request, result: Records
) -> tuple[list[Sound], list[File]]:
    """The sounds that have labels, and the tables or lists that were used."""
    sounds, options = [file for file in files if file.suffix in SUFFIXES], request.options
    index, classes = _Index(sounds), folders.class_files(sounds, SUFFIXES)
    in_folders = [Sound(file, label_text(name, file.where), split) for file, name, split in classes]
    is_asked = bool(options.file_column or options.label_column or options.group_column)
    tables = {}
    for file in (file for file in files if file.suffix in TABLES):
        if rows := _of_table(file, index, request, result, is_asked or not classes):
            tables[file] = rows
    listed = [sound for rows in tables.values() for sound in rows]
    counts = collections.Counter(sound.file for sound in listed)
    if twice := next((file for file, count in counts.items() if count > 1), None):
        raise UsageError(
            f"{twice.where} is listed twice in {names.listing([str(f.path) for f in tables])}. Keep"
            " one row for each sound, or give --data one table."
        )
    label_of = {sound.file: sound.label for sound in in_folders}
    pairs = {(label_of.get(sound.file), sound.label) for sound in listed}
    agrees = classes and len(pairs) == len(dict(pairs)) == len({label for _, label in pairs})
    if is_asked or not agrees or any(sound.split for sound in listed):
        found, used = listed, list(tables)
    else:
        found, used = [], []
    if not found and (is_asked or not classes):
        raise UsageError(
            f"{where} must hold a table of the sounds' names and labels (see --file_column and"
            " --label_column), or a folder for each of two or more classes, as CLASS/*.wav or"
            " train/CLASS/*.wav. Folds are no classes."
        )
    if not found:
        result.facts["label"], result.target_names = "the folder", []
    return _with_lists(found or in_folders, files, index, used)


def _of_table(
    file: File, index: _Index, request: Request, result: Records, is_needed: bool
) -> list[Sound]:
    """Nothing, if it names no sounds. One that `is_needed` must then show their labels."""
    found, chosen = list[Sound](), request.options.file_column

    def take(table: Table) -> None:
        sample = Sample(table, [chosen, *request.options.label_column.split(",")])
        titles = [names.plain(name) for name in sample.names]
        naming = [
            i
            for i, column in sample.columns.items()
            if (names.find_columns(sample.names, chosen, "", "", True) == [i])
            or (not chosen and column.is_unique and 2 * _hits(column.filled) > len(column.filled))
        ]
        if not naming or not (is_needed or {*titles} & {*names.LABEL_NAMES}):
            return
        roles = label_roles(table, sample, own, naming[:1])
        result.facts["label"] = f"column {roles.name(roles.labels[0])!r} of {file.path}"
        result.target_names = [roles.name(i) for i in roles.labels]
        cells = Cells(table, dataclasses.replace(roles, inputs=naming[:1], kind="text"), own)
        for row in cells.filled():
            where, fitted = f"{cells.place} {row.number}", cells.fitted(row)
            if len(sounds := index[fitted[naming[0]]]) != 1:
                raise UsageError(
                    f"{where}: {fitted[naming[0]]!r} names {len(sounds)} of the WAV files. Give its"
                    " path within the folder, or remove the row."
                )
            found.append(Sound(sounds[0], *cells.about(fitted, where)))

    def _hits(cells: list[str]) -> int:
        return sum(bool(index[cell]) for cell in cells)

    options = dataclasses.replace(request.options, text_column=chosen, kind="text")
    own = request._replace(options=options, split=names.split_of(file.path.name), take=take)
    try:
        if (form := format_of(file, options.encoding)) and form.is_table:
            form.read(file, own, Records())
    except UnclearTableError:
        if is_needed:
            raise
    return found


def _with_lists(
    sounds: list[Sound], files: Sequence[File], index: _Index, used: list[File]
) -> tuple[list[Sound], list[File]]:
    """A file such as `testing_list.txt` names the sounds of a split, one on each line."""
    splits: dict[File, str] = {}
    for file in files:
        if file.suffix in (".txt", ".lst") and (split := names.split_of(file.path.name)):
            lines = filter(str.strip, Text(file, "", []).lines())
            named = [found[0] for line in lines if len(found := index[line]) == 1]
            if both := next((s for s in named if splits.setdefault(s, split) != split), None):
                raise UsageError(f"{both.where} is listed for two splits. Mend {file.where}.")
            used = used + ([file] if named else [])
    if not splits:
        return sounds, used
    return [s._replace(split=splits.get(s.file) or s.split or "train") for s in sounds], used
