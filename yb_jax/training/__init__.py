"""Training, sweeps, reports and finished runs."""

from yb_jax.training.comparison.report import write_report
from yb_jax.training.comparison.sweeping import Sweep, sweep
from yb_jax.training.config import Config
from yb_jax.training.engine.optimizer import make_optimizer
from yb_jax.training.evaluation import evaluate
from yb_jax.training.launch import train
from yb_jax.training.recipes import make_config
from yb_jax.training.run import Run, load_run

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
