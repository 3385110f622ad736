"""`seen.npz`: hashes of what a run trained on, and of what the runs before it did."""

import contextlib
import dataclasses
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from yb_jax.console import log_once, muted
from yb_jax.data import Dataset, load_dataset
from yb_jax.data.registry import is_at_hand, provider
from yb_jax.data.seen import Seen, hashes_of, merged, unseen
from yb_jax.errors import UsageError
from yb_jax.files import atomic_write
from yb_jax.training.settings.config import Config
from yb_jax.training.store.workdir import SEEN, read_info

_FORMAT = 1
OWN, INHERITED = "own", "inherited"


def write_seen(workdir: Path, config: Config, dataset: Dataset) -> None:
    """Generated data repeats by chance alone, and a trial is never used again."""
    if provider(config.source).generated or config.trial:
        return
    with muted():
        inherited = trained_on(Path(config.init_from)) if config.init_from else {}
    arrays: dict[str, Any] = {
        f"{whose}_{size}_{span}": hashes
        for whose, seen in ((OWN, hashes_of(dataset.train)), (INHERITED, inherited))
        for (size, span), hashes in seen.items()
    }
    with atomic_write(workdir / SEEN) as file:
        np.savez(file, format=_FORMAT, **arrays)


def read_seen(workdir: Path, whose: str) -> Seen:
    if not (path := workdir / SEEN).exists():
        return {}
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        version = arrays.pop("format")
    except (zipfile.BadZipFile, ValueError, EOFError, KeyError):
        raise UsageError(f"{path} is damaged. Restore it, or delete it.") from None
    if version > _FORMAT:
        raise UsageError(f"{path} has format {version}. Upgrade yb-jax to read it.")
    named = ((name.split("_"), hashes) for name, hashes in arrays.items())
    return {(int(size), int(span)): found for (w, size, span), found in named if w == whose}


def trained_on(workdir: Path) -> Seen:
    """By that run or its parents. Where it kept no hashes, its data gives them."""
    if (workdir / SEEN).exists():
        return merged(read_seen(workdir, OWN), read_seen(workdir, INHERITED))
    info = read_info(workdir)
    if provider(info.config.source).generated:
        return {}
    with contextlib.suppress(UsageError, OSError), muted():
        dataset = load_dataset(info.config) if is_at_hand(info.config) else None
        if dataset and dataset.fingerprint == info.fingerprint:
            parent = Path(info.config.init_from).resolve()
            has_parent = info.config.init_from and parent != workdir.resolve() and parent.exists()
            return merged(hashes_of(dataset.train), trained_on(parent) if has_parent else {})
    log_once(
        f"{workdir} has no {SEEN}, and its data has moved or changed, so what it trained on is"
        " unknown. Score it on new examples alone."
    )
    return {}


def held_out_of(dataset: Dataset, config: Config) -> Dataset:
    """Its held-out splits lose what the run of `init_from` trained on."""
    if provider(config.source).generated:
        return dataset
    seen, by = trained_on(Path(config.init_from)), config.init_from
    val = unseen(dataset.val, seen, "validation examples", by)
    test = unseen(dataset.test, seen, "test examples", by)
    return dataclasses.replace(dataset, val=val, test=test)
