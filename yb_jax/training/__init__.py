"""Training one run, and using it afterwards."""

from yb_jax.training.engine.optimizer import make_optimizer
from yb_jax.training.launch import train
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.making import make_config
from yb_jax.training.trained.evaluation import evaluate
from yb_jax.training.trained.loading import Run, load_run

__all__ = ["Config", "Run", "evaluate", "load_run", "make_config", "make_optimizer", "train"]
