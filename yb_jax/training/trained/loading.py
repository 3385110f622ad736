"""A finished run as a model: load it, and predict with it."""

import dataclasses
import functools
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from yb_jax.data import Preprocessing
from yb_jax.data.dataset import Examples
from yb_jax.data.own import audio
from yb_jax.data.own.files import File
from yb_jax.data.preprocessing import encode
from yb_jax.data.source import CLASSIFICATION, LANGUAGE, PER_STEP
from yb_jax.errors import UsageError, require_whole
from yb_jax.files import as_path
from yb_jax.models.norms import STATISTICS
from yb_jax.training.engine import hosts
from yb_jax.training.engine.scoring import Scorer, finite, shape_for
from yb_jax.training.engine.step import model_variables
from yb_jax.training.objectives import objective_of
from yb_jax.training.objectives.base import Objective, Score
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.model import build_model, for_the_engine, state_size
from yb_jax.training.store.mixer_copy import unchanged_mixer
from yb_jax.training.store.workdir import read_info, read_variables
from yb_jax.training.trained.generation import continuations, id_continuations
from yb_jax.training.trained.live import State, Stream

_CHUNK = 32


@dataclasses.dataclass(frozen=True)
class Run:
    """A trained model: `model.apply(variables, *preprocessing(examples))` gives logits."""

    model: nn.Module
    params: Any
    preprocessing: Preprocessing
    config: Config
    fingerprint: str
    statistics: Any = None  # Batch norm's running averages.
    caveat: str = ""  # See `RunInfo`.
    folder: Path | None = None

    @property
    def label_names(self) -> tuple[str, ...]:
        return self.preprocessing.label_names

    @property
    def variables(self) -> dict[str, Any]:
        """All that `model.apply` needs."""
        return model_variables(self.params, self.statistics)

    @property
    def objective(self) -> Objective:
        return objective_of(self.preprocessing.layout)

    def score(self, examples: Examples) -> Score:
        return self.objective.score(finite(self.scorer.totals(self.variables, examples)))

    def probabilities(self, examples: Sequence[Any]) -> np.ndarray:
        """`(examples, classes)`, in the order of `label_names`, for raw texts, series or tokens.

        With a label at each step, it is `(examples, steps, classes)`, and NaN past a series' end.
        """
        if self.objective.outputs != "probabilities":
            raise UsageError("This run predicts quantities, not classes. Use predict.")
        if self.preprocessing.layout.objective != PER_STEP:
            return self.outputs_of(self.examples(examples))
        longest = max(map(len, each := self.outputs_along(examples)))
        ends = ([(0, longest - len(outputs)), (0, 0)] for outputs in each)
        return np.stack(
            [np.pad(*pair, constant_values=np.nan) for pair in zip(each, ends, strict=True)]
        )

    def init_state(self, batch: int = 1) -> State:
        """The state of `stream` for so many series, before their first sample."""
        require_whole(1, batch=batch)
        return self._steps[0].init_state(batch)

    def stream(self, raw: Any, state: State) -> tuple[np.ndarray, State]:
        """Continues over samples `(batch, steps, channels)` in the file's units, of any number.

        Returns `(batch, steps, classes)` of probabilities, or the quantities, and the state. They
        are those of `predict` on the whole series.
        """
        layout, (_, one, many) = self.preprocessing.layout, self._steps
        raw, batch = np.asarray(raw, np.float32), len(state[0])
        raw = raw[..., None] if raw.ndim == 2 and layout.channels == 1 else raw
        if raw.shape[::2] != (batch, layout.channels) or raw.ndim != 3:
            raise UsageError(f"stream takes ({batch}, steps, {layout.channels}), not {raw.shape}.")
        if layout.vocab_size:
            raw = encode(raw.ravel(), layout).astype(np.int32).reshape(raw.shape[:2])
        elif not np.isfinite(raw).all():
            raise UsageError("A sample is NaN or too large. Fill the gap, as with the one before.")
        answers = np.empty((*raw.shape[:2], layout.num_classes), np.float32)
        whole = raw.shape[1] - raw.shape[1] % _CHUNK  # So two programs serve every size.
        for at in range(0, whole, _CHUNK):
            answers[:, at : at + _CHUNK], state = many(raw[:, at : at + _CHUNK], state)
        for at in range(whole, raw.shape[1]):
            state, answers[:, at] = one(state, raw[:, at])
        return answers, state

    def streamer(self) -> Stream:
        """The pure functions behind `stream`."""
        config, layout = self.config, self.preprocessing.layout
        if layout.objective != PER_STEP:
            raise UsageError(f"Only a run with a label at each step streams, unlike {config.task}.")
        if state_size(config, layout.length) is None:
            raise UsageError(
                f"This run of {config.spec.name} has no bounded state, so it cannot stream. Train"
                " a mixer that guarantees `streams`, without --look_ahead."
            )
        return Stream(self.model, self.variables, self.preprocessing, self.objective.decode)

    @functools.cached_property
    def _steps(self) -> tuple[Stream, Any, Any]:
        return (stream := self.streamer()), jax.jit(stream.step), jax.jit(stream.scan)

    def predict(self, examples: Sequence[Any]) -> Any:
        """The most probable label of each example, or an array of the quantities.

        With a label at each step, that for each series, however long it is.
        """
        self.require_classifier()
        answers = functools.partial(self.objective.answers, names=self.label_names)
        if self.preprocessing.layout.objective == PER_STEP:
            return [answers(outputs) for outputs in self.outputs_along(examples)]
        return answers(self.outputs_of(self.examples(examples)))

    def embed(self, examples: Sequence[Any]) -> np.ndarray:
        """`(examples, width)`: the pooled features that the head reads.

        A run that labels each token has no pooling, and gives the mean over the real tokens.
        """
        found, layout = self.examples(examples), self.preprocessing.layout
        features = self._encoder.logits(self.variables, found)
        if layout.objective == CLASSIFICATION:
            return features
        real = (np.arange(layout.length) < found.lengths[:, :1])[..., None]
        return (features * real).sum(1) / np.maximum(real.sum(1, np.float32), 1)

    def generate(
        self,
        prompts: Any,
        length: int = 200,
        temperature: float = 1.0,
        top_k: int = 0,
        seed: int | Sequence[int] = 0,
    ) -> Any:
        """The text that follows a prompt, or a list of them for a list of prompts.

        `length` counts bytes. A run on token ids takes and returns lists of ids instead of texts.
        `yb_jax.models.sample` explains the other arguments.
        """
        has_ids = self.preprocessing.layout.kind == "tokens"
        is_one = isinstance(prompts, str | bytes) or not isinstance(prompts, Iterable)
        batch: list[Any] = [prompts] if is_one else list(prompts)
        if has_ids and not is_one and not any(isinstance(prompt, Iterable) for prompt in batch):
            is_one, batch = True, [batch]
        found: list[Any] = [[] if has_ids else "" for _ in batch]
        for pieces in self.generate_pieces(batch, length, temperature, top_k, seed):
            for index, piece in enumerate(pieces):
                found[index] += piece
        return found[0] if is_one else found

    def generate_pieces(self, prompts: Sequence[Any], *how: Any, **named: Any) -> Iterator[Any]:
        """`generate`, as it goes: after each byte or token, what it adds to each prompt."""
        if self.preprocessing.layout.objective != LANGUAGE:
            raise UsageError(
                f"This run of {self.config.task} is no language model, so it cannot generate."
                " Train one with --task=text_lm."
            )
        way = id_continuations if self.preprocessing.layout.kind == "tokens" else continuations
        return way(self.model, self.variables, prompts, *how, **named)

    def require_classifier(self) -> None:
        if self.preprocessing.layout.objective not in (CLASSIFICATION, PER_STEP):
            raise UsageError(
                f"This run of {self.config.task} labels each token, not each example. Use eval,"
                " or generate for a language model."
            )

    def at_length(self, length: int) -> "Run":
        """This run with inputs cut or padded to another length."""
        require_whole(1, length=length)
        config = dataclasses.replace(self.config, length=length)
        return dataclasses.replace(
            self, config=config, preprocessing=self.preprocessing.at_length(length)
        )

    def examples(
        self, raw: Sequence[Any], labels: Sequence[Any] | None = None, places: Sequence[str] = ()
    ) -> Examples:
        layout = self.preprocessing.layout
        if (rate := layout.columns.get("sample_rate")) and isinstance(raw, list | tuple):
            raw = [self._sound(x, rate) if isinstance(x, str | os.PathLike) else x for x in raw]
        rows, lengths = self.preprocessing.pack(raw, places)
        shape = (len(rows), layout.num_classes) if layout.is_numeric else (len(rows),)
        numbers = np.zeros(shape, int) if labels is None else np.array(labels)
        numbers = numbers.astype(float if layout.is_numeric else np.int32)
        return Examples(self.preprocessing, rows, lengths, numbers, np.arange(len(rows)))

    def outputs_of(self, examples: Examples) -> np.ndarray:
        """Probabilities, or quantities in their units."""
        return self.objective.decode(self.scorer.logits(self.variables, examples))

    def outputs_along(self, series: Sequence[Any], places: Sequence[str] = ()) -> list[np.ndarray]:
        """`outputs_of` at every step of each series; see `Layout.windows`."""
        examples = self.windows_of(series, places)
        steps = self.outputs_of(examples)[examples.scored_steps(examples.chosen)]
        return np.split(steps, np.cumsum([len(each) for each in series])[:-1])

    def windows_of(self, series: Sequence[Any], places: Sequence[str] = ()) -> Examples:
        layout = self.preprocessing.layout
        cuts = [(n, *cut) for n, steps in enumerate(series) for cut in layout.windows(len(steps))]
        windows = [series[n][start : start + layout.length] for n, start, _ in cuts]
        where = [places[n] if places else f"Example {n + 1}" for n, *_ in cuts]
        context = np.array([size for *_, size in cuts])
        return dataclasses.replace(self.examples(windows, places=where), context=context)

    @functools.cached_property
    def scorer(self) -> Scorer:
        return self._scorer_of(self.model)

    @functools.cached_property
    def _encoder(self) -> Scorer:
        return self._scorer_of(self.model.clone(headless=True))

    def _scorer_of(self, model: nn.Module) -> Scorer:
        mesh = hosts.make_mesh(jax.local_devices())
        shape = shape_for(self.config, self.preprocessing.layout, mesh)
        return Scorer(for_the_engine(model, self.config), self.objective, mesh, shape)

    def _sound(self, path: Any, rate: int) -> np.ndarray:
        if not (file := as_path("example", path)).is_file():
            raise UsageError(f"{file} does not exist. Give the paths of WAV files.")
        return audio.read(File.at(file), rate, self.config.features)


def load_run(workdir: str | os.PathLike[str], mixer: Any = "") -> Run:
    """Loads the model that validated best, with its preprocessing and label names.

    A run of your own mixer runs that mixer's code, which must be as it was in training. `mixer`
    says where it is if it has moved, or names the run's own copy.
    """
    folder = as_path("workdir", workdir)
    info = read_info(folder)
    config = dataclasses.replace(
        info.config, mixer=unchanged_mixer(info.config, folder, mixer), micro_batch=0
    )
    model = build_model(config, info.preprocessing.layout)
    variables = read_variables(folder)
    trained = model, variables["params"], info.preprocessing, config, info.fingerprint
    return Run(*trained, variables.get(STATISTICS), info.caveat, folder)
