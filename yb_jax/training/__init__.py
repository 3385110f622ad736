"""Training one run, and using it afterwards. Sweeps and reports are offered here too."""

import importlib
from typing import TYPE_CHECKING, Any

from yb_jax.training.engine.optimizer import make_optimizer
from yb_jax.training.launch import train
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.recipes import make_config
from yb_jax.training.trained.evaluation import evaluate
from yb_jax.training.trained.loading import Run, load_run

if TYPE_CHECKING:
    from yb_jax.comparison.coordinator import Sweep, sweep
    from yb_jax.comparison.report.documents import write_report

__all__ = [
    "Config",
    "Run",
    "Sweep",
    "evaluate",
    "load_run",
    "make_config",
    "make_optimizer",
    "sweep",
    "train",
    "write_report",
]

# `yb_jax.comparison` is built on this package, so its names are fetched on first use.
_COMPARISON = {"Sweep": "coordinator", "sweep": "coordinator", "write_report": "report.documents"}


def __getattr__(name: str) -> Any:
    if name not in _COMPARISON:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"yb_jax.comparison.{_COMPARISON[name]}"), name)
