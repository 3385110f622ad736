"""`result.json`: a finished run's scores, with all that is needed to trust and compare them."""

import dataclasses
import importlib.metadata
import math
import platform
import statistics
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

import yb_jax
from yb_jax import migrations
from yb_jax.data.source import CLASSIFICATION
from yb_jax.errors import UsageError
from yb_jax.files import read_json
from yb_jax.training.engine.extrapolation import FAR_ACCURACY
from yb_jax.training.engine.loop import Trainer
from yb_jax.training.engine.metrics import read_metrics
from yb_jax.training.objectives import OBJECTIVES, Objective, name_of_objective
from yb_jax.training.objectives.base import Totals
from yb_jax.training.settings.model import state_size, uses_kernel

RESULT_FORMAT = 2
Result = dict[str, Any]
_CURVE_POINTS, _POINTS = 40, 300
_REQUIRED = ("params", "steps", "config", "data", "curves")


def make_result(trainer: Trainer, test: Totals | None) -> Result:
    """The result of a finished run. A trial has no `test`, and its result no figure from it."""
    history, objective = trainer.history, trainer.objective
    overall = history.step * trainer.config.batch_size / history.seconds
    return {
        "format": RESULT_FORMAT,
        **({} if test is None else _test_figures(trainer, test)),
        **{f"val_{name}": value for name, value in objective.figures(trainer.best_score).items()},
        **trainer.extrapolated,
        "best_step": history.best_step,
        "examples_per_second": statistics.median(history.rates or [overall]),
        **_circumstances(trainer),
    }


def make_divergence(trainer: Trainer, cause: str) -> Result:
    """`diverged.json`: no scores, but the constant guess's figures, which the run `counts_as`."""
    objective, dataset = trainer.objective, trainer.dataset
    figures: Result = {}
    if not trainer.config.trial:
        guess, on_val = objective.constant_guess, dataclasses.replace(dataset, test=dataset.val)
        constant = {objective.metric: guess(dataset), **objective.constant_details(dataset)}
        counted = {f"test_{name}": value for name, value in constant.items()}
        counted[f"val_{objective.metric}"] = counted[f"val_{FAR_ACCURACY}"] = guess(on_val)
        figures = {"test_constant_guess": guess(dataset), "counts_as": counted}
    return {"format": RESULT_FORMAT, "diverged": cause, **figures, **_circumstances(trainer)}


def _circumstances(trainer: Trainer) -> Result:
    config, dataset = trainer.config, trainer.dataset
    layout, defaults = dataset.preprocessing.layout, config.spec.defaults
    simple = {k: v for k, v in defaults.items() if isinstance(v, bool | int | float | str)}
    return {
        "objective": name_of_objective(layout),
        **({"look_ahead": config.look_ahead} if layout.label_channels else {}),
        "params": sum(leaf.size for leaf in jax.tree.leaves(trainer.best["params"])),
        "state_size": state_size(config, layout.length),
        "steps": trainer.steps,
        "batch_norm_examples": trainer.normalised_together,
        "train_seconds": round(trainer.history.seconds, 1),
        "config": config.identity(),
        "origins": {name: config.origin_of(name) for name in config.settings()},
        "tuning": config.tuning,
        "mixer_options": {**simple, **config.options, **config.spec.told(config.period).options},
        "data": {
            "origin": layout.origin,
            "fingerprint": dataset.fingerprint,
            "length": layout.length,
            "train": len(dataset.train),
            "val": len(dataset.val),
            "test": len(dataset.test),
            "truncated": dataset.truncated,
        },
        "versions": versions(),
        "devices": devices(trainer.mesh),
        "matmul_precision": jax.config.values["jax_default_matmul_precision"] or "default",
        "deterministic": config.deterministic,
        "native_kernel": uses_kernel(),
        "curves": _curves(trainer.workdir, trainer.objective),
    }


def read_result(path: Path) -> Result:
    result = read_json(path, RESULT_FORMAT)
    is_trial = isinstance(result.get("config"), dict) and result["config"].get("trial")
    figure = objective_of_result(result).metric
    scores = [f"{split}_{figure}" for split in (("val",) if is_trial else ("test", "val"))]
    required = _REQUIRED if "diverged" in result else (*scores, *_REQUIRED)
    if absent := [key for key in required if key not in result]:
        raise UsageError(f"{path} is not a whole result: it lacks {', '.join(absent)}.")
    return migrations.result(result)


def objective_of_result(result: Result) -> Objective:
    return OBJECTIVES[result.get("objective", CLASSIFICATION)]


def metric_of(result: Result) -> str:
    """The figure that tunes and ranks such runs, which a result holds after `val_` and `test_`."""
    return (
        FAR_ACCURACY
        if result.get("config", {}).get("longest")
        else objective_of_result(result).metric
    )


def versions() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy")
    found = {name: importlib.metadata.version(name) for name in libraries}
    return {"yb-jax": yb_jax.__version__, "python": platform.python_version(), **found}


def devices(mesh: Mesh) -> dict[str, Any]:
    return {
        "platform": jax.default_backend(),
        "kind": mesh.devices.flat[0].device_kind,
        "count": mesh.size,
        "processes": jax.process_count(),
    }


def _test_figures(trainer: Trainer, test: Totals) -> Result:
    objective, dataset = trainer.objective, trainer.dataset
    figures: Result = objective.figures(objective.score(test)) | objective.details(test, dataset)
    # Windows that overlap are no more examples than whole ones would be.
    together = 1 if dataset.test.context is None else dataset.preprocessing.layout.lanes
    if "targets" in figures:
        figures["targets"] |= _points(trainer)
    return {
        **{f"test_{name}": value for name, value in figures.items()},
        "test_standard_error": objective.standard_error(test) * math.sqrt(together),
        "test_scored": int(test["count"]),
        "test_constant_guess": objective.constant_guess(dataset),
    }


def _points(trainer: Trainer) -> dict[str, Any]:
    """The truth and the prediction for some of the test set, by target: enough for a plot."""
    test, how = trainer.dataset.test, trainer.dataset.preprocessing
    inputs, mask, truth = test.take(np.arange(min(len(test), _POINTS)))

    def one(variables: Any, example: Any) -> Any:
        return trainer.programs.model.apply(variables, *jax.tree.map(lambda x: x[None], example))

    each = jax.jit(lambda variables, batch: jax.lax.map(lambda x: one(variables, x), batch))
    outputs = np.asarray(each(trainer.best, (inputs, mask))).reshape(truth.shape)
    known = np.isfinite(truth).all(-1)
    hop = -(-known.sum() // _POINTS) or 1
    pairs = {"true": truth[known][::hop], "predicted": outputs[known][::hop]}
    return {name: how.in_units(values).T.tolist() for name, values in pairs.items()}


def _curves(workdir: Path, objective: Objective) -> dict[str, dict[str, float]]:
    """Values by step: enough of the log to draw a report from the result alone."""
    records, metric, running = read_metrics(workdir), objective.metric, objective.running
    train = [(r["step"], r["loss"], r[running]) for r in records if r["split"] == "train"]
    spans: Any = np.array_split(np.array(train), min(_CURVE_POINTS, len(train))) if train else []
    return {
        **{
            name: {str(int(span[-1, 0])): float(f"{span[:, column].mean():.5g}") for span in spans}
            for column, name in enumerate(("train_loss", f"train_{running}"), start=1)
        },
        f"val_{metric}": {str(r["step"]): r[metric] for r in records if r["split"] == "val"},
    }
