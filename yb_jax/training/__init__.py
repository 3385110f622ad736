"""Training, sweeps, reports and finished runs."""

from yb_jax.training.config import Config
from yb_jax.training.inference import Run, evaluate, load_run
from yb_jax.training.optimizer import make_optimizer
from yb_jax.training.recipes import make_config
from yb_jax.training.report import write_report
from yb_jax.training.run import train
from yb_jax.training.sweeping import Sweep, sweep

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
