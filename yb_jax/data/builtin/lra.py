"""The Long Range Arena release (Tay et al., 2021): where it is, and its two tables."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from yb_jax.data.builtin import archives, listops
from yb_jax.data.config import DataConfig
from yb_jax.data.preprocessing import encode_symbols, encode_text
from yb_jax.data.source import SPLITS, Example, Layout, Source, numbered
from yb_jax.errors import UsageError

ORIGIN = "official LRA files"
_Parse = Callable[[list[str]], tuple[tuple[np.ndarray, ...], str] | None]


def listops_layout(config: DataConfig) -> Layout:
    return listops.layout(ORIGIN, config.length or 2000)


def retrieval_layout(config: DataConfig) -> Layout:
    return Layout(ORIGIN, "text", config.length or 4000, numbered(2), 256, paired=True)


def find_archive(data_dir: str, wanted: str) -> Path:
    """The release as one archive, for when its folder `wanted` was not found."""
    if data_dir:
        top = archives.data_folder(data_dir)
        names = ("lra_release*.gz", "lra_release*.tar", "lra_release*.tgz")
        if path := top if top.is_file() else archives.find(data_dir, *names):
            return path
    raise archives.missing(f"LRA's lra_release.gz, or {wanted} from it", data_dir)


def listops_source(config: DataConfig) -> Source:
    def parse(fields: list[str]) -> tuple[tuple[np.ndarray, ...], str] | None:
        if fields == ["Source", "Target"]:
            return None
        return (encode_symbols(fields[0], listops.SYMBOLS),), fields[1]

    layout = listops_layout(config)
    return _tables(config, layout, "listops-1000", "basic_{}.tsv", "val", 2, parse)


def retrieval_source(config: DataConfig) -> Source:
    def parse(fields: list[str]) -> tuple[tuple[np.ndarray, ...], str]:
        return (encode_text(fields[3]), encode_text(fields[4])), fields[0].removesuffix(".0")

    layout = retrieval_layout(config)
    return _tables(config, layout, "tsv_data", "new_aan_pairs.{}.tsv", "eval", 5, parse)


def _tables(
    config: DataConfig,
    layout: Layout,
    folder: str,
    name: str,
    val: str,
    columns: int,
    parse: _Parse,
) -> Source:
    """A task held in three unquoted TSV files, whose name for the validation split is `val`."""
    split_of = dict(zip(map(name.format, ("train", val, "test")), SPLITS, strict=True))
    table = (
        archives.find(
            config.data_dir, *(f"{top}{file}" for top in (f"{folder}/", "") for file in split_of)
        )
        if config.data_dir
        else None
    )
    path = table.parent if table else find_archive(config.data_dir, folder)

    def examples() -> Iterator[Example]:
        unseen = set(split_of)
        for member in archives.members(path, f"({'|'.join(split_of)})"):
            file = member.match[1]
            if file not in unseen:
                continue
            unseen.remove(file)
            count = 0
            for where, line in member.lines():
                fields = line.split("\t")
                if len(fields) != columns:
                    raise archives.damaged(where, f"it has {len(fields)} of {columns} fields")
                try:
                    parsed = parse(fields)
                except UsageError as error:
                    raise UsageError(f"{where}: {error}") from None
                if parsed is not None:
                    sequences, label = parsed
                    if label not in layout.label_names:
                        raise archives.damaged(where, f"its label is {label[:20]!r}")
                    count += 1
                    yield Example(sequences, int(label), split_of[file])
            if not count:
                raise archives.damaged(member.where, "it is empty")
        if unseen:
            raise archives.missing(", ".join(sorted(unseen)), str(path))

    stamped = [path / file for file in split_of if (path / file).exists()] if table else [path]
    return Source(stamped, [name, layout.length], lambda: (layout, examples()))
