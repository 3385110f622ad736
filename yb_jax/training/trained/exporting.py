"""A finished run as one function that needs JAX alone: `yb-jax export`."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.data import Preprocessing
from yb_jax.data.source import LANGUAGE, Layout
from yb_jax.errors import UsageError, require_choice
from yb_jax.files import atomic_write, require_folder_of, require_ours, write_json
from yb_jax.ops.arrays import align
from yb_jax.ops.platform import compiling_for
from yb_jax.training.settings.model import build_model
from yb_jax.training.store.workdir import MODEL, RESULT, RUN
from yb_jax.training.trained.live import standardized, with_differences
from yb_jax.training.trained.loading import Run

_FORMAT, PLATFORMS = 2, ("cpu", "cuda", "tpu")
_ARTEFACT, _ELSEWHERE = rb"ML\xefR", "Give --output another name."  # MLIR's magic number.
_WHITE_SPACE = [code for code in range(128) if chr(code).isspace()]
_SHIFT = (
    "Row t gives the chances of token t from the tokens before it. For the next token after a"
    " prompt of n tokens, read row n."
)


def export(run: Run, path: Path, streaming: bool = False, platform: str = "") -> Path:
    """Writes the artefact, and beside it a description with the label names; returns that path."""
    if platform:
        require_choice("platform", platform, PLATFORMS)
    require_folder_of(path)
    about = path.with_name(f"{path.name}.json")
    if {path.name, about.name} & {MODEL, RESULT, RUN}:
        raise UsageError(f"{path} would replace a run's own file. {_ELSEWHERE}")
    require_ours(about, rb'\A\{\s*"format": \d+,\s*"label_names"', _ELSEWHERE)
    require_ours(path, _ARTEFACT, _ELSEWHERE)
    layout, platforms = run.preprocessing.layout, (platform,) if platform else PLATFORMS
    options = {name: value for name, value in run.config.options.items() if value != "native"}
    model = build_model(dataclasses.replace(run.config, options=options), layout)
    function, arguments = (_streaming if streaming else _whole)(
        dataclasses.replace(run, model=model)
    )

    def by_platform(*given: Any) -> Any:
        def traced_for(name: str, *given: Any) -> Any:
            with compiling_for("gpu" if name == "cuda" else name, one_device=True):
                return function(*given)

        branches = {name: functools.partial(traced_for, name) for name in platforms}
        return jax.lax.platform_dependent(*given, **branches)

    exported = jax.export.export(jax.jit(by_platform), platforms=platforms)(*arguments)
    with atomic_write(path) as file:
        file.write(exported.serialize())
    description = {
        "format": _FORMAT,
        "label_names": list(layout.label_names),
        "jax": jax.__version__,
        "platforms": platforms,
        "output": run.objective.outputs,
        "input": layout.kind,
        **_described(arguments[0]),
        "columns": layout.columns.get("inputs", []),
    }
    if streaming:
        description["state"] = [_described(array) for array in arguments[1]]
    else:
        description["padding"] = -1 if layout.vocab_size else "NaN"
    if layout.kind == "text":
        description["text"] = "UTF-8 bytes of the NFC form, with \\n for each line end."
    if layout.objective == LANGUAGE:
        description["rows"] = _SHIFT
    if layout.packed:
        description["second_input"] = "Each token's document, as a number, in the same shape."
    if rate := layout.columns.get("sample_rate"):
        description |= {"sample_rate": rate, "features": run.config.features}
    write_json(about, description)
    return about


def _whole(run: Run) -> tuple[Callable[..., Any], list[Any]]:
    def predict(*raw: jax.Array) -> jax.Array:
        inputs = _prepared(run.preprocessing, *raw)
        return run.objective.decode(run.model.apply(run.variables, *inputs))

    layout = run.preprocessing.layout
    raw = _raw(layout, *jax.export.symbolic_shape("batch"))
    return predict, [raw, raw] if layout.packed else [raw]


def _streaming(run: Run) -> tuple[Callable[..., Any], list[Any]]:
    stream, (batch, steps) = run.streamer(), jax.export.symbolic_shape("batch, steps")
    one = _raw(run.preprocessing.layout, batch)
    raw = jax.ShapeDtypeStruct((batch, steps, *one.shape[2:]), one.dtype)
    return stream.scan, [raw, jax.eval_shape(lambda: stream.init_state(batch))]


def _raw(layout: Layout, batch: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(*dataclasses.replace(layout, differences=0).inputs(batch))


def _described(array: jax.ShapeDtypeStruct) -> dict[str, Any]:
    shape = [size if isinstance(size, int) else str(size) for size in array.shape]
    return {"shape": shape, "dtype": array.dtype.name}


def _prepared(how: Preprocessing, raw: jax.Array, documents: Any = None) -> tuple[jax.Array, Any]:
    """`Preprocessing.__call__` in JAX."""
    layout = how.layout
    places = align(jnp.arange(layout.length), raw if layout.vocab_size else raw[..., 0])
    if layout.objective == LANGUAGE:
        begins = places == 0
        begins |= False if documents is None else documents != jnp.roll(documents, 1, -1)
        return jnp.where(begins, layout.num_classes, jnp.roll(jnp.maximum(raw, 0), 1, -1)), None
    if layout.kind == "text":  # It loses the white space around it.
        is_ink = (raw >= 0) & ~jnp.isin(raw, np.array(_WHITE_SPACE))
        raw = jnp.where(jax.lax.cummax(is_ink.astype(np.int8), raw.ndim - 1, True) > 0, raw, -1)
        first = is_ink.argmax(-1, keepdims=True)
        raw = jnp.take_along_axis(raw, places + first, -1, mode="fill", fill_value=-1)
    if layout.vocab_size:
        real, inputs = raw >= 0, jnp.maximum(raw, 0)
    else:
        real = ~jnp.isnan(raw).all(-1)
        inputs = jnp.where(real[..., None], standardized(how, raw), 0)
        inputs = with_differences(how, inputs, jnp.where(real, places, 0))
    if how.permutation:
        order = np.array(how.permutation)
        inputs, real = inputs.take(order, real.ndim - 1), real.take(order, -1)
    return inputs, real if how.mask_padding else None
