"""Sources of data by name."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from yb_jax.data import corpora, own
from yb_jax.data.builtin import cifar, diagnostics, imdb, induction, listops, lra, mnist, pathfinder
from yb_jax.data.config import TABLE_OPTIONS, DataConfig, ReadOptions
from yb_jax.data.source import CLASSIFICATION, LANGUAGE, PER_STEP, PER_TOKEN, Layout, Source
from yb_jax.errors import require_choice


class Provider(NamedTuple):
    """A source, and what is known of it before any file is read.

    Attributes:
        layout: for a source with files of a fixed form. A generator's `Source` knows its own.
        generated: it needs no files.
        takes_data: it reads the user's `data`.
        follows_state: it generates any length, and the start of an example is one too.
    """

    source: Callable[[DataConfig], Source]
    layout: Callable[[DataConfig], Layout] | None = None
    objective: str = CLASSIFICATION
    generated: bool = False
    takes_data: bool = False
    follows_state: bool = False


def _of_state(source: Callable[[DataConfig], Source]) -> Provider:
    return Provider(source, objective=PER_TOKEN, generated=True, follows_state=True)


def _pathfinder(side: int) -> Provider:
    source = functools.partial(pathfinder.source, side=side)
    return Provider(source, functools.partial(pathfinder.layout_of, side=side))


SOURCES = {
    "file": Provider(own.source, takes_data=True),
    "text": Provider(corpora.source, corpora.layout_of, LANGUAGE, takes_data=True),
    "induction": Provider(induction.source, generated=True),
    "mqar": Provider(diagnostics.mqar, objective=PER_TOKEN, generated=True),
    "selective_copy": Provider(diagnostics.selective_copy, objective=PER_TOKEN, generated=True),
    "parity": _of_state(diagnostics.parity),
    "group_a5": _of_state(functools.partial(diagnostics.group, even=True)),
    "group_s5": _of_state(functools.partial(diagnostics.group, even=False)),
    "flip_flop": _of_state(diagnostics.flip_flop),
    "mnist": Provider(mnist.source, mnist.layout_of),
    "cifar10": Provider(cifar.source, cifar.layout_of),
    "imdb": Provider(imdb.source, imdb.layout_of),
    "listops": Provider(listops.lra_source, generated=True),
    "listops_short": Provider(listops.short_source, generated=True),
    "listops_official": Provider(lra.listops_source, lra.listops_layout),
    "aan": Provider(lra.retrieval_source, lra.retrieval_layout),
    "pathfinder32": _pathfinder(32),
    "pathfinder128": _pathfinder(128),
}


def provider(source: str) -> Provider:
    require_choice("source", source, SOURCES)
    return SOURCES[source]


def layout_of(config: DataConfig) -> Layout:
    """What the examples will look like. Only the user's own files have to be read for this."""
    found = provider(config.source)
    layout = found.layout(config) if found.layout else found.source(config).read()[0]
    return dataclasses.replace(layout, differences=0 if layout.vocab_size else config.differences)


def inapplicable(config: DataConfig) -> set[str]:
    """The settings that mean nothing to this source, whatever its files hold."""
    found = provider(config.source)
    reading = {field.name for field in dataclasses.fields(ReadOptions)}
    unused = {*reading, "num_items", "num_symbols", "pack", "vocab_size", "token_dtype"}
    unused |= {"grow"} if found.objective == CLASSIFICATION else {"permutation", "pool"}
    unused |= set() if found.follows_state else {"longest"}
    unused |= set() if config.source == "flip_flop" else {"ignore_share"}
    unused |= set() if config.source.startswith("group_") else {"start_token"}
    unused |= set() if config.source == "file" else {"look_ahead"}
    unused |= set() if config.data else {"keep_repeats"}
    if found.objective != CLASSIFICATION or found.generated:
        unused |= {"differences", "warp"}
    if found.objective == LANGUAGE:
        own = {*TABLE_OPTIONS, "encoding", "vocab_size", "token_dtype"}
        return unused - {"pack"} - (own if config.data else set())
    sized = {"num_items", "num_symbols"} if config.source in ("mqar", "selective_copy") else set()
    return unused - sized - (reading if found.takes_data else set())


def unused_with(layout: Layout) -> set[str]:
    """The settings that mean nothing to what the user's files turn out to hold."""
    stepwise = {"permutation", "pool", "warp"} if layout.objective == PER_STEP else {"look_ahead"}
    return stepwise | ({"label_smoothing"} if layout.is_numeric else set())


def is_at_hand(config: DataConfig) -> bool:
    """Whether loading the data would need no download."""
    return bool(config.data or config.data_dir) or provider(config.source).generated
