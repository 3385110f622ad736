"""A finished run on files and at other lengths: `yb-jax eval`."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from yb_jax.console import muted, say
from yb_jax.data import DataConfig, corpora, load_dataset
from yb_jax.data.cache import cached, content_hash
from yb_jax.data.config import TABLE_OPTIONS, ReadOptions
from yb_jax.data.dataset import Examples
from yb_jax.data.own.targets import Labeller
from yb_jax.data.preprocessing import encode
from yb_jax.data.registry import inapplicable
from yb_jax.data.seen import unseen
from yb_jax.data.source import LANGUAGE, PER_STEP, PER_TOKEN, SPLITS
from yb_jax.errors import UsageError, require_whole
from yb_jax.files import as_text
from yb_jax.training.objectives.base import Score
from yb_jax.training.settings.config import Config, unknown_name
from yb_jax.training.store.seen import INHERITED, read_seen, trained_on
from yb_jax.training.trained.loading import Run
from yb_jax.training.trained.reading import read_like_training


def evaluate(
    run: Run, data: str = "", length: int = 0, data_dir: str = "", **read_options: Any
) -> Score:
    """Scores a run on its own test set, or on the labelled examples in `data`.

    If `data` has splits of its own, only its test split is scored. What the run trained on
    is left out.
    """
    if not isinstance(run, Run):
        raise UsageError(f"evaluate takes a Run, not {run!r}. Load one with load_run.")
    require_whole(0, length=length)
    known = [*(field.name for field in dataclasses.fields(ReadOptions)), "token_dtype"]
    for name in read_options:
        if name not in known:
            raise unknown_name("setting", name, known)
        if not data:
            raise UsageError(f"--{name} says how to read --data. Give that too, or drop it.")
    data, data_dir = (
        as_text(name, path) for name, path in (("data", data), ("data_dir", data_dir))
    )
    objective = run.preprocessing.layout.objective
    if "token_dtype" in read_options and objective != LANGUAGE:
        raise UsageError("This run is no language model, so --token_dtype does not apply. Drop it.")
    config = dataclasses.replace(run.config, data_dir=data_dir or run.config.data_dir)
    if config.data and not read_options and (own := _own_data(run, config, data)):
        if data:
            say(f"{data} is the data of this run's training, so only its test split is scored.")
        config, data = dataclasses.replace(config, data=own), ""
    resized = length not in (0, run.preprocessing.layout.length)
    run = run.at_length(length) if resized else run
    if not data:
        if resized:
            window = length if config.window else 0
            sizes = {"length": length, "window": window, "stride": 0}
            if objective == PER_TOKEN:  # Each split is generated from a seed of its own.
                sizes |= {"train_size": 1, "val_size": 1}
            config = dataclasses.replace(config, **sizes)  # type: ignore[arg-type]
        dataset = load_dataset(config)
        if not resized and dataset.fingerprint != run.fingerprint:
            raise UsageError(
                f"The data is not what this run was trained on.{run.caveat}"
                " To score other data, use --data."
            )
        test = dataclasses.replace(dataset.test, preprocessing=run.preprocessing)
        inherited = read_seen(run.folder, INHERITED) if run.folder else {}
        return run.score(unseen(test, inherited, "test examples", run.config.init_from))
    if objective == PER_TOKEN:
        raise UsageError(f"{run.config.task} generates its own data. Drop --data.")
    if objective == LANGUAGE:
        examples = _windows(run, data, read_options)
    else:
        examples = _labelled(run, data, data_dir, read_options)
    seen = trained_on(run.folder) if run.folder else {}
    return run.score(unseen(examples, seen, f"examples of {data}", "the run"))


def _own_data(run: Run, config: Config, given: str) -> str:
    """Where the run's training data is, by its fingerprint. It may have moved with the run."""
    places = [given or config.data]
    if not given and run.folder:
        parts, tops = Path(config.data).parts, run.folder.absolute() / "_"
        places += [
            str(top.joinpath(*parts[n:])) for top in tops.parents for n in range(1, len(parts))
        ]
    for place in dict.fromkeys(place for place in places if Path(place).expanduser().exists()):
        with contextlib.suppress(UsageError, OSError), muted():
            if load_dataset(dataclasses.replace(config, data=place)).fingerprint == run.fingerprint:
                return place
    return ""


def _labelled(run: Run, data: str, data_dir: str, given: dict[str, Any]) -> Examples:
    layout = run.preprocessing.layout
    records, items = read_like_training(run, data, True, data_dir, given)
    if records.is_stepwise != (layout.objective == PER_STEP):
        wanted = "step" if layout.objective == PER_STEP else "example"
        raise UsageError(f"This run takes a label for each {wanted}, unlike {data}. Check --data.")
    if tests := [record for record in items if record.split == "test"]:
        say(f"Scoring the {len(tests):,} test examples among {len(items):,}.")
        items = tests
    labeller = Labeller(records, layout)
    if not records.is_stepwise:
        labels = [labeller.of(record) for record in items]
        examples = run.examples([r.content for r in items], labels, [r.where for r in items])
        parts = (record.content if layout.paired else [record.content] for record in items)
        hashes = [content_hash(encode(part, layout) for part in each) for each in parts]
        return dataclasses.replace(examples, contents=np.array(hashes, np.uint64))
    examples = run.windows_of([r.content[:, :-1] for r in items], [r.where for r in items])
    steps = np.concatenate([np.c_[labeller.of_steps(record)] for record in items])
    examples.rows[..., layout.channels :][examples.scored_steps(examples.chosen)] = steps
    return examples


def _windows(run: Run, data: str, given: dict[str, Any]) -> Examples:
    """The test split of another corpus, or else all of it."""
    layout = run.preprocessing.layout
    fixed: dict[str, Any] = {
        "length": layout.length,
        "pack": layout.packed,
        "source": "text",
        "data": data,
    }
    fixed |= {"vocab_size": layout.vocab_size} if layout.kind == "tokens" else {}
    for name in given.keys() & inapplicable(DataConfig(**fixed)):
        raise UsageError(f"--{name} does not apply to a corpus. Drop it.")
    # The new files may be saved as the training files were, or may need none of those flags.
    tables = {name: getattr(run.config, name) for name in TABLE_OPTIONS}
    errors = []
    for inherited in (tables, {}, {"token_dtype": run.config.token_dtype}):
        try:
            corpus = cached(corpora.source(DataConfig(**fixed | inherited | given), whole=True))
            break
        except UsageError as error:
            errors.append(error)
    else:
        raise errors[1]
    if corpus.layout.kind != layout.kind:
        raise UsageError(f"This run models text, and {data} holds token ids. Check --data.")
    for note in corpus.layout.notes:
        say(note)
    tests = np.flatnonzero(corpus.splits == SPLITS.index("test"))
    chosen = tests if len(tests) else np.flatnonzero(corpus.splits == SPLITS.index("train"))
    return Examples(run.preprocessing, corpus.rows, corpus.lengths, corpus.labels, chosen)
