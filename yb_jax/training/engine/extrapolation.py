"""How far beyond its training length a model follows a state."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from yb_jax.console import log_once
from yb_jax.data import Dataset, load_dataset
from yb_jax.data.dataset import Examples
from yb_jax.errors import UsageError
from yb_jax.training.objectives import objective_of
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.model import state_size

FAR_ACCURACY, LEAST_ACCURACY = "far_accuracy", 0.95
VALIDATED_AT, TESTED_AT = 4, 16  # Times the training length.
_SEQUENCES, _LONG_SEQUENCES = 256, 64
_CHUNK, _ROWS = 128, 32
_LONGEST_WITH_A_CACHE = 4096  # Attention's cost grows with the square of the length.


class _Figure(NamedTuple):
    accuracy: float
    error: float


def extrapolate(
    model: Any, variables: Any, config: Config, data: Dataset, poll: Callable[[], None]
) -> dict[str, Any]:
    """A result's figures at other lengths, each for the last tokens before that length.

    Beyond 16 times the training length, lengths double for as long as the accuracy holds.
    """
    length = data.preprocessing.layout.length
    near, far = (max(length, min(n * length, config.longest)) for n in (VALIDATED_AT, TESTED_AT))
    size = state_size(config, length)
    is_constant = size is not None and size == state_size(config, 2 * length)
    longest = config.longest if is_constant else min(config.longest, _LONGEST_WITH_A_CACHE)
    doubling = [2**n for n in range(length.bit_length(), longest.bit_length())]
    guess = _Figure(
        objective_of(data.preprocessing.layout).constant_guess(
            dataclasses.replace(data, test=data.val)
        ),
        0.0,
    )

    def scored(split: str, lengths: list[int], count: int) -> Iterator[tuple[int, _Figure]]:
        sizes: dict[str, Any] = {
            "train_size": 1,
            "val_size": 1,
            "test_size": 1,
            f"{split}_size": count,
        }
        longer = load_dataset(dataclasses.replace(config, length=lengths[-1], **sizes))
        way = _in_whole if size is None else _streamed
        try:
            for end, labels, guesses in way(
                model, variables, getattr(longer, split), lengths, poll
            ):
                last = slice(end - min(length, end // 2), end)
                yield end, _figure(labels[:, last], guesses[:, last])
        except UsageError as error:
            log_once(f"At other lengths, {config.spec.name} counts as a constant guess: {error}")

    found = dict(scored("val", [near], min(_SEQUENCES, len(data.val))))
    figures: dict[str, Any] = {f"val_{FAR_ACCURACY}": found.get(near, guess).accuracy}
    if config.trial:
        return figures
    lengths = sorted({length, near, far, *(n for n in doubling if n < far)})
    found = dict(scored("test", lengths, min(_SEQUENCES, len(data.test))))
    if (beyond := [n for n in doubling if n > far]) and _held(found) == far:
        for end, figure in scored("test", beyond, min(_LONG_SEQUENCES, len(data.test))):
            found[end] = figure
            if figure.accuracy < LEAST_ACCURACY:
                break
    return figures | {
        f"test_{FAR_ACCURACY}": found.get(far, guess).accuracy,
        "test_far_standard_error": found.get(far, guess).error,
        "test_far_length": far,
        "test_held_length": _held(found),
        "test_lengths": {str(end): figure.accuracy for end, figure in found.items()},
    }


def _held(figures: dict[int, _Figure]) -> int:
    """The longest length up to which every accuracy holds, or 0."""
    return max(
        itertools.takewhile(lambda end: figures[end].accuracy >= LEAST_ACCURACY, figures), default=0
    )


def _figure(labels: np.ndarray, guesses: np.ndarray) -> _Figure:
    """The error is over sequences, since a state that is lost stays lost."""
    right, counts = (labels == guesses).sum(1), (labels >= 0).sum(1)
    total = max(int(counts.sum()), 1)
    accuracy = int(right.sum()) / total
    return _Figure(accuracy, float(np.linalg.norm(right - accuracy * counts)) / total)


def _streamed(
    model: Any, variables: Any, examples: Examples, lengths: list[int], poll: Callable[[], None]
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each length, with the labels and the guesses up to it. The model sees a chunk at a time."""
    tokens, _, labels = examples.take(np.arange(len(examples)))
    tokens = np.pad(tokens, [(0, -len(tokens) % _ROWS), (0, -tokens.shape[1] % _CHUNK)])
    groups, guesses = range(0, len(tokens), _ROWS), np.zeros_like(tokens)
    states = [model.init_state((_ROWS,), tokens.shape[1])] * len(groups)
    variables = jax.device_put(variables)
    for start in range(0, tokens.shape[1], _CHUNK):
        for index, row in enumerate(groups):
            piece = slice(row, row + _ROWS), slice(start, start + _CHUNK)
            guesses[piece], states[index] = _advance(model, variables, tokens[piece], states[index])
        poll()
        for end in (end for end in lengths if start < end <= start + _CHUNK):
            yield end, labels, guesses[: len(labels)]


def _in_whole(
    model: Any, variables: Any, examples: Examples, lengths: list[int], poll: Callable[[], None]
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Likewise for a model that cannot stream."""
    tokens, _, labels = examples.take(np.arange(len(examples)))
    for end in lengths:
        yield end, labels, np.asarray(_guess(model, variables, tokens[:, :end]))
        poll()


@functools.partial(jax.jit, static_argnums=0)
def _advance(model: Any, variables: Any, tokens: jax.Array, state: Any) -> tuple[jax.Array, Any]:
    logits, state = model.apply(variables, tokens, state, method="stream")
    return logits.argmax(-1), state


@functools.partial(jax.jit, static_argnums=0)
def _guess(model: Any, variables: Any, tokens: jax.Array) -> jax.Array:
    return jax.lax.map(lambda row: model.apply(variables, row[None])[0].argmax(-1), tokens)
