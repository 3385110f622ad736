"""Sequence token mixers from the Yang-Baxter equation, with baselines and a fair trainer.

Import what you need: `yb_jax.layers`, `.nnx`, `.ops`, `.models`, `.data` or `.training`.
"""

__version__ = "0.1.0"
