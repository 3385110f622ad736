"""A finished run as one function that needs JAX alone: `yb-jax export`."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.data import Preprocessing
from yb_jax.data.source import LANGUAGE
from yb_jax.errors import UsageError
from yb_jax.files import atomic_write, require_folder_of, require_ours, write_json
from yb_jax.training.settings.model import build_model
from yb_jax.training.store.workdir import MODEL, RESULT, RUN
from yb_jax.training.trained.loading import Run

_FORMAT, _PLATFORMS = 1, ("cpu", "cuda", "tpu")
_ARTEFACT, _ELSEWHERE = rb"ML\xefR", "Give --output another name."  # MLIR's magic number.


def export(run: Run, path: Path) -> Path:
    """Writes the artefact, and beside it a description with the label names; returns that path."""
    require_folder_of(path)
    about = path.with_name(f"{path.name}.json")
    if {path.name, about.name} & {MODEL, RESULT, RUN}:
        raise UsageError(f"{path} would replace a run's own file. {_ELSEWHERE}")
    require_ours(about, rb'\A\{\s*"format": \d+,\s*"label_names"', _ELSEWHERE)
    require_ours(path, _ARTEFACT, _ELSEWHERE)
    how, layout = run.preprocessing, run.preprocessing.layout
    options = {name: value for name, value in run.config.options.items() if value != "native"}
    model = build_model(dataclasses.replace(run.config, options=options), layout)

    def predict(raw: jax.Array) -> jax.Array:
        return run.objective.decode(model.apply(run.variables, *_prepared(how, raw)))

    shape, dtype = dataclasses.replace(layout, differences=0).inputs(1)
    (batch,) = jax.export.symbolic_shape("batch")
    inputs = jax.ShapeDtypeStruct((batch, *shape[1:]), dtype)
    exported = jax.export.export(jax.jit(predict), platforms=_PLATFORMS)(inputs)
    with atomic_write(path) as file:
        file.write(exported.serialize())
    description = {
        "format": _FORMAT,
        "label_names": list(layout.label_names),
        "output": run.objective.outputs,
        "input": layout.kind,
        "shape": ["batch", *shape[1:]],
        "dtype": np.dtype(dtype).name,
        "padding": -1 if layout.vocab_size else "NaN",
        "columns": layout.columns.get("inputs", []),
    }
    if rate := layout.columns.get("sample_rate"):
        description |= {"sample_rate": rate, "features": run.config.features}
    write_json(about, description)
    return about


def _prepared(how: Preprocessing, raw: jax.Array) -> tuple[jax.Array, jax.Array | None]:
    """`Preprocessing.prepare` in JAX. A language model gives each token's chances from before."""
    layout = how.layout
    if layout.vocab_size:
        real, inputs = raw >= 0, jnp.maximum(raw, 0)
    else:
        real = ~jnp.isnan(raw).all(-1)
        inputs = jnp.where(
            real[..., None], (raw - _row(how.mean, raw)) / _row(how.deviation, raw), 0
        )
    if layout.objective == LANGUAGE:
        return jnp.pad(inputs[:, :-1], [(0, 0), (1, 0)], constant_values=layout.num_classes), None
    changes, found = inputs, []
    for order in range(1, layout.differences + 1):
        changes = changes - jnp.pad(changes, [(0, 0), (1, 0), (0, 0)])[:, :-1]
        found.append(
            jnp.where((real & (np.arange(layout.length) >= order)[None])[..., None], changes, 0)
        )
    if found:
        scaled = jnp.concatenate(found, -1) / _row(how.difference_scales, inputs)
        inputs = jnp.concatenate([inputs, scaled], -1)
    if how.permutation:
        places = np.array(how.permutation)
        inputs, real = inputs.take(places, real.ndim - 1), real.take(places, -1)
    return inputs, real if how.mask_padding else None


def _row(values: tuple[float, ...], like: jax.Array) -> np.ndarray:
    return np.array(values, np.float32).reshape(*[1] * (like.ndim - 1), -1)
