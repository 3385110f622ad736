"""A corpus as examples.

Each split is one stream of tokens, cut into windows that do not overlap. So no window spans two
splits, and each token is a label once.
"""

import collections
import contextlib
import dataclasses
import hashlib
from collections.abc import Iterator
from pathlib import Path

from yb_jax.data.builtin import imdb
from yb_jax.data.config import TABLE_OPTIONS, DataConfig
from yb_jax.data.corpora import selection
from yb_jax.data.corpora.documents import Reader
from yb_jax.data.corpora.spool import Spool, Stream
from yb_jax.data.own.names import listing
from yb_jax.data.source import LANGUAGE, SPLITS, Example, Layout, Source, numbered
from yb_jax.data.splits import find_repeats
from yb_jax.errors import UsageError

_HELD_OUT = 20  # One part in this many, for each split that is not given.
_OPTIONS = (*TABLE_OPTIONS, "encoding", "vocab_size", "token_dtype")


def layout_of(config: DataConfig) -> Layout:
    """Only the user's own files have to be read for this."""
    return source(config).read()[0] if config.data else _of_bytes(config)


def source(config: DataConfig, whole: bool = False) -> Source:
    """With `whole`, as for scoring, no split is cut from another and none is too short."""
    path = Path(config.data).expanduser() if config.data else imdb.find(config)
    files = [Path(file.where) for file in selection.on_disk(path)] if config.data else [path]

    def read() -> tuple[Layout, Iterator[Example]]:
        with contextlib.ExitStack() as stack:
            layout, spool = (_own if config.data else _reviews)(path, config, stack)
            streams = spool.streams()
            if not streams:
                raise UsageError(f"{path} holds no text. Check --data.")
            if not whole:
                streams = _with_every_split(streams, path, layout)
            layout = _with_sizes(layout, streams)
            if config.data and not (whole or config.keep_repeats):
                documents = {split: stream.documents for split, stream in streams.items()}
                repeats, layout = find_repeats(documents, layout, "documents")
                for split, is_repeat in repeats.items():
                    skipped = documents[split][is_repeat]
                    streams[split] = dataclasses.replace(streams[split], skipped=skipped)
            return layout, _examples(streams, layout, stack.pop_all())

    settings = [getattr(config, name) for name in (*_OPTIONS, "pack", "keep_repeats")]
    return Source(files, ["text", bool(config.data), config.length, whole, settings], read)


def _of_bytes(config: DataConfig) -> Layout:
    origin, length = "own text" if config.data else "IMDB", config.length or 256
    return Layout(
        origin, "text", length, numbered(256), 256, objective=LANGUAGE, packed=config.pack
    )


def _examples(
    streams: dict[str, Stream], layout: Layout, files: contextlib.ExitStack
) -> Iterator[Example]:
    with files:
        for split in (split for split in SPLITS if split in streams):
            for window in streams[split].windows(layout.length, layout.packed):
                yield Example(window, 0, split)


def _with_sizes(layout: Layout, streams: dict[str, Stream]) -> Layout:
    unit, facts = "bytes" if layout.kind == "text" else "tokens", dict(layout.facts)
    for split, stream in streams.items():
        count = len(stream.documents)
        documents = f"{count:,} document(s)" if count else "part of a document"
        facts[split] = f"{documents}, {len(stream):,} {unit}{facts.get(split, '')}"
    facts["documents"] = f"{sum(len(stream.documents) for stream in streams.values()):,}"
    return dataclasses.replace(layout, facts=facts)


def _with_every_split(streams: dict[str, Stream], path: Path, layout: Layout) -> dict[str, Stream]:
    """A split that is not given is cut from the end of the training text."""
    if "train" not in streams:
        raise UsageError(f"No document of {path} belongs to the training split. Check --data.")
    if layout.packed and all(len(stream.documents) == 1 for stream in streams.values()):
        raise UsageError(
            f"{path} has one document a split, so --pack has nothing to keep apart. Drop it, or"
            " give each document a file or a row of its own."
        )
    part = len(streams["train"]) // _HELD_OUT
    for split in ("test", "val"):
        if split not in streams:
            streams["train"], streams[split] = streams["train"].cut(part)
    if len(streams["train"]) < layout.length or not all(map(len, streams.values())):
        sizes = ", ".join(f"{len(streams[split]):,} for {split}" for split in SPLITS)
        raise UsageError(
            f"{path} is too short for windows of {layout.length:,} tokens: it has {sizes}. Add"
            " text, or lower --length."
        )
    return streams


def _own(path: Path, config: DataConfig, stack: contextlib.ExitStack) -> tuple[Layout, Spool]:
    found = selection.select(path, config, stack)
    _require_applicable(config, found, path)
    reader = Reader(config, found, stack.enter_context(Spool(found.kind != "ids")))
    reader.run()
    by_split = collections.defaultdict(list)
    for entry in reader.read:
        by_split[entry.split].append(str(entry.file.path))
    notes, unnamed = reader.notes, by_split.pop("", [])
    if by_split and unnamed:
        notes.append(f"{len(unnamed):,} file(s) name no split, and are used for training.")
        by_split["train"] += unnamed
    facts = {split: f", from {listing(names)}" for split, names in by_split.items()}
    facts["format"] = ", ".join(reader.formats) + (
        f", from {listing(unnamed)}" if not by_split else ""
    )
    if reader.columns:
        facts["inputs"] = f"column {listing(list(reader.columns))}"
    if skipped := [
        f"{len(v):,} file(s) that are {k}: {listing(v)}" for k, v in found.skipped.items()
    ]:
        notes.append(f"Skipped {'; '.join(skipped)}.")
    if left_out := [*skipped, *reader.left_out()]:
        facts["left out"] = "; ".join(left_out)
    if found.doubtful:
        notes.append(
            f"Using {listing(found.doubtful)} for training, whatever the name. To hold a file out,"
            " move it into a folder named val or test."
        )
    layout = dataclasses.replace(_of_bytes(config), notes=tuple(notes), facts=facts)
    if found.kind == "ids":
        size = config.vocab_size or max(reader.largest_id + 1, 2)
        layout = dataclasses.replace(
            layout, origin="own token ids", kind="tokens", label_names=(), vocab_size=size
        )
    return layout, reader.spool


def _require_applicable(config: DataConfig, found: selection.Selection, path: Path) -> None:
    suffixes = {entry.file.suffix for entry in found.chosen if entry.kind == "table"}
    workbooks = {".xlsx", ".xlsm"}
    typed = {".jsonl", ".ndjson", ".json", ".parquet", ".pq", ".arff"}
    needs = {
        ("vocab_size", "token_dtype"): ("token ids", found.kind == "ids"),
        ("encoding",): (
            "text file",
            found.kind != "ids" and not {".parquet"} <= suffixes <= {".parquet", *workbooks},
        ),
        ("text_column", "split_column"): ("table", bool(suffixes)),
        ("header",): ("delimited text or Excel file", bool(suffixes - typed)),
        ("delimiter", "quoting"): ("delimited text", bool(suffixes - typed - workbooks)),
        ("sheet",): ("Excel file", bool(suffixes & workbooks)),
    }
    for names, (what, present) in needs.items():
        for name in names if not present else ():
            if getattr(config, name) != getattr(DataConfig, name):
                raise UsageError(f"{path} holds no {what}, so --{name} does not apply. Drop it.")


def _reviews(path: Path, config: DataConfig, stack: contextlib.ExitStack) -> tuple[Layout, Spool]:
    """Whole reviews, in an order that does not depend on the archive's."""
    groups: dict[str, list[bytes]] = {"train": [], "test": []}
    for review in imdb.reviews(path):
        groups[str(review.split)].append(review.sequences[0].tobytes())
    for group in groups.values():
        group.sort(key=lambda text: hashlib.sha256(text).digest())
    held_out = max(1, len(groups["train"]) // _HELD_OUT)
    groups["val"], groups["train"] = groups["train"][:held_out], groups["train"][held_out:]
    spool = stack.enter_context(Spool(is_text=True))
    for split, group in groups.items():
        for text in group:
            spool.add(split, [text])
    return _of_bytes(config), spool
