"""The `yb-jax` command."""

from yb_jax.cli.verbs import main, run

__all__ = ["main", "run"]
