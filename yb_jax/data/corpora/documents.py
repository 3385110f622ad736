"""From a corpus's files to its documents. No file is held whole."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from yb_jax.console import Progress
from yb_jax.data.config import DataConfig
from yb_jax.data.corpora.conversations import CONVERSATION_NAMES, as_document
from yb_jax.data.corpora.selection import Chosen, Selection
from yb_jax.data.corpora.spool import Spool
from yb_jax.data.corpora.token_ids import read_ids
from yb_jax.data.own import names
from yb_jax.data.own.decoding import Text
from yb_jax.data.own.formats import format_of
from yb_jax.data.own.guessing.sample import ENOUGH_ROWS, Column
from yb_jax.data.own.numbers import is_number
from yb_jax.data.own.records import Records, split_name
from yb_jax.data.own.request import Request
from yb_jax.data.own.table import Table
from yb_jax.data.preprocessing import text_bytes
from yb_jax.errors import NotTextError, UnclearTableError, UsageError

_BOOK_MARK = re.compile(r"(?im)^\*{3} ?(START|END) OF TH(?:E|IS) PROJECT GUTENBERG.*\n?")
_HEADER_CHARACTERS, _SAMPLE_ROWS = 2**16, 50


@dataclasses.dataclass
class Reader:
    """Fills a spool, and keeps an account of what it met.

    Attributes:
        formats, columns: the names of those that were read.
        largest_id: of a corpus of token ids.
    """

    config: DataConfig
    selection: Selection
    spool: Spool
    notes: list[str] = dataclasses.field(default_factory=list)
    read: list[Chosen] = dataclasses.field(default_factory=list)
    formats: dict[str, None] = dataclasses.field(default_factory=dict)
    columns: dict[str, None] = dataclasses.field(default_factory=dict)
    largest_id: int = 0
    _unused_columns: dict[str, None] = dataclasses.field(default_factory=dict)
    _unused: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    def left_out(self) -> list[str]:
        """Whatever the files that were read hold beside their documents."""
        columns = [f"the column(s) {names.listing(list(self._unused_columns))}"]
        counted = [what.replace("{}", f"{count:,}") for what, count in self._unused.items()]
        return (columns if self._unused_columns else []) + counted

    def run(self) -> None:
        ways = {"text": self._text, "table": self._table, "ids": self._ids}
        with Progress("reading", None, "B") as self._progress:
            for entry in self.selection.chosen:
                try:
                    ways[entry.kind](entry)
                except NotTextError as error:
                    if len(self.selection.chosen) == 1 or self.selection.kind != "text":
                        ids = " If it holds token ids, give its name the suffix .bin."
                        raise NotTextError(
                            f"{error}{ids if entry.kind == 'text' else ''}"
                        ) from None
                    self.selection.skipped["not text"].append(str(entry.file.path))
                else:
                    self.read.append(entry)

    def _add(self, split: str, pieces: Iterable[bytes], unit: str = "file") -> None:
        def counted() -> Iterator[bytes]:
            for piece in pieces:
                self._progress.advance(len(piece))
                yield piece

        if not self.spool.add(split or "train", counted()):
            self._unused[f"{{}} {unit}(s) with no text"] += 1

    def _text(self, entry: Chosen) -> None:
        text = Text(entry.file, self.config.encoding, self.notes)
        start = text.start()[:_HEADER_CHARACTERS]
        if 20 * len(re.findall(r"[\x01-\x07\x0e-\x1a]", start)) > len(start):
            raise NotTextError(f"{entry.file.where} is not text: it is full of control characters.")
        if len(self.selection.chosen) > 1:  # It may yet be skipped, so find out before adding any.
            sum(1 for _ in text.pieces())
        pieces = _in_whole_lines(text.pieces())
        if (mark := _BOOK_MARK.search(start)) and mark[1].upper() == "START":
            note = "Only the text between Project Gutenberg's marks is used, without the licence."
            if note not in self.notes:
                self.notes.append(note)
            self._unused["the licence of {} book(s)"] += 1
            pieces = _between_marks(pieces)
        self._add(entry.split, (text_bytes(piece).tobytes() for piece in pieces))
        self.formats["text"] = None

    def _table(self, entry: Chosen) -> None:
        found, records = format_of(entry.file, self.config.encoding), Records()
        options = dataclasses.replace(self.config, kind="text")
        request = Request(options, False, take=functools.partial(self._rows, entry.split))
        try:
            if found is None or not found.is_table:
                raise UnclearTableError(f"{entry.file.where} is no table of texts.")
            found.read(entry.file, request, records)
        except UnclearTableError:
            if self.selection.kind != "text":
                raise
            self.notes.append(f"{entry.file.path} shows no column of texts, and is read as it is.")
            return self._text(entry)
        self.notes += records.notes
        self._unused.update(filter(None, [records.facts.get("left out")]))
        self.formats[found.name] = None

    def _rows(self, split: str, table: Table) -> None:
        if all(row.is_blank for row in table.rows()):
            return self._add(split, ())  # An export's last shard may be empty.
        columns, titles = _text_columns(table, self.config.text_column)
        asked = self.config.split_column
        by = names.find_column(titles, asked, names.SPLIT_NAMES, "split_column", table.where)
        if split and asked:
            raise UsageError(f"The name of {table.where} gives its split. Drop --split_column.")
        self.columns |= dict.fromkeys(titles[index] for index in columns)
        unused = (title for index, title in enumerate(titles) if index not in (*columns, by))
        self._unused_columns |= dict.fromkeys(unused)
        headers = _second_header(table)
        for row in (row for row in table.rows() if not row.is_blank):
            is_header = not table.typed and [*map(str.strip, row.cells)] == [
                *map(str.strip, titles)
            ]
            if row.number in headers or (table.header and is_header):
                self._unused["{} further header row(s)"] += 1
                continue
            where, cells = f"{table.where}, {table.unit} {row.number}", row.cells
            if not table.typed and any(map(str.strip, cells[len(titles) :])):
                raise UsageError(
                    f"{where} has {len(cells)} fields, and the table {len(titles)}. Quote texts"
                    " that hold the delimiter, or set --delimiter."
                )
            cells = cells + [""] * (len(titles) - len(cells))
            own = split or ("" if by is None else split_name(cells[by], where) or "")
            texts = (as_document(cells[index], titles[index], where) for index in columns)
            self._add(own, [text_bytes("\n".join(filter(None, texts)).strip()).tobytes()], "row")

    def _ids(self, entry: Chosen) -> None:
        number = 0

        def document(piece: tuple[np.ndarray, bool]) -> int:
            nonlocal number
            self.largest_id = max(self.largest_id, int(piece[0].max()))
            return (number := number + piece[1])

        pieces = read_ids(entry.file, self.config.token_dtype, self.config.vocab_size)
        for _, group in itertools.groupby(pieces, document):
            self._add(entry.split, (ids.tobytes() for ids, _ in group))
        if not number:
            self._add(entry.split, ())
        self.formats["token ids"] = None


def _text_columns(table: Table, chosen: str) -> tuple[list[int], list[str]]:
    """By flag, by a usual name, or as the one column of prose; and the names of all columns."""
    filled = (row.cells for row in table.rows() if not row.is_blank)
    top: list[list[Any]] = list(itertools.islice(filled, _SAMPLE_ROWS))
    titles = table.header or [str(n + 1) for n in range(min(map(len, top), default=1))]
    if chosen:
        return names.find_columns(titles, chosen, "text_column", table.where), titles
    for usual in (names.TEXT_NAMES[:1], CONVERSATION_NAMES, names.TEXT_NAMES):
        if (index := names.find_column(titles, "", usual, "text_column", table.where)) is not None:
            return [index], titles
    columns = [Column([c[n] for c in top if n < len(c)]) for n in range(len(titles))]
    prose = [n for n, c in enumerate(columns) if c.is_prose or (len(titles) == 1 and c.is_words)]
    if len(prose) != 1:
        raise UnclearTableError(
            f"{table.where} shows no one column of texts among: {names.listing(titles)}. Name it,"
            " or several to join, with --text_column."
        )
    return prose, titles


def _second_header(table: Table) -> list[int]:
    """The first row's number, if it has words above a column of numbers, as units or types are."""
    filled = (row for row in table.rows() if not row.is_blank and row.cells != table.header)
    rows = list(itertools.islice(filled, _SAMPLE_ROWS))
    if table.typed or not table.header or len(rows) < ENOUGH_ROWS:
        return []
    columns = zip(*(row.cells for row in rows), strict=False)
    is_odd = (
        not is_number(top) and any(rest) and all(map(is_number, rest)) for top, *rest in columns
    )
    return [rows[0].number] if any(is_odd) else []


def _in_whole_lines(pieces: Iterable[str]) -> Iterator[str]:
    """Cut after a line, or else before an ASCII character, so no accent leaves its letter."""
    held = ""
    for piece in pieces:
        held += piece
        cut = held.rfind("\n") + 1 or len(re.sub(r"[\0-\x7f][^\0-\x7f]*\Z", "", held))
        yield held[:cut]
        held = held[cut:]
    yield held


def _between_marks(pieces: Iterable[str]) -> Iterator[str]:
    inside = False
    for piece in pieces:
        for index, part in enumerate(_BOOK_MARK.split(piece)):
            if index % 2:
                inside = part.upper() == "START"
            elif inside:
                yield part
