"""Texts and series from JSON Lines, or from one JSON array of objects."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from yb_jax.data.config import ReadOptions
from yb_jax.data.own import records as known
from yb_jax.data.own.records import Record, Records
from yb_jax.errors import UsageError


def read_json_lines(
    text: str, path: Path, options: ReadOptions, labelled: bool, result: Records
) -> None:
    """Adds the file's examples to `result`."""
    for where, entry in _entries(text, path):
        if not isinstance(entry, dict):
            raise UsageError(f'{where}: expected an object such as {{"text": ..., "label": ...}}.')
        keys, values = list(entry), list(entry.values())
        column = known.find_column(
            keys, options.text_column, known.INPUT_NAMES, "text_column", where
        )
        if column is None:
            raise known.no_column("texts or series", "text_column", keys, where)
        content = values[column]
        if content is None:
            raise UsageError(f"{where}: {keys[column]!r} is null. Fill it in or remove the row.")
        if not result.items:
            numbers = "tokens" if known.plain(keys[column]) in known.TOKEN_NAMES else "series"
            guess = "text" if isinstance(content, str) else numbers
            result.kind = guess if options.kind == "auto" else options.kind
        if result.kind != "text":
            content = known.checked_series(content, where)
            content = content.T if options.channels_first else content
        elif not isinstance(content, str):
            raise UsageError(f"{where}: {keys[column]!r} is not a text, as in the rows before it.")

        label = split = None
        if labelled:
            index = known.find_column(
                keys, options.label_column, known.LABEL_NAMES, "label_column", where
            )
            if index is None:
                raise known.no_column("labels", "label_column", keys, where)
            label = known.label_text(values[index], where)
            index = known.find_column(
                keys, options.split_column, known.SPLIT_NAMES, "split_column", where
            )
            split = None if index is None else known.split_name(values[index], where)
        result.items.append(Record(where, content, label, split))


def _entries(text: str, path: Path) -> Iterator[tuple[str, Any]]:
    """Each top-level value, whether it takes one line or several."""
    decoder, space = json.JSONDecoder(), re.compile(r"[\s\ufeff]*")
    position = counted = 0
    line = 1
    while (position := space.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        line, counted = line + text.count("\n", counted, position), position
        try:
            value, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it is too deep or too large")
            raise UsageError(f"{path}, line {line} is not valid JSON: {cause}.") from None
        if isinstance(value, list) and value and isinstance(value[0], dict):
            yield from ((f"{path}, item {n}", item) for n, item in enumerate(value, start=1))
        else:
            yield f"{path}, line {line}", value
