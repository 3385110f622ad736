"""What a report shows, and results of earlier releases did not record."""

import contextlib
from pathlib import Path

from yb_jax.console import muted
from yb_jax.data import load_dataset
from yb_jax.data.registry import is_at_hand
from yb_jax.errors import UsageError
from yb_jax.layers import MIXERS
from yb_jax.training.settings.config import UNTUNED, Config
from yb_jax.training.settings.mixers import sources_of
from yb_jax.training.settings.model import state_size
from yb_jax.training.store.results import Result, objective_of_result
from yb_jax.training.store.workdir import read_info


def completed(result: Result, folder: Path) -> Result:
    """With whatever can be worked out, short of a download or of importing a stranger's code."""
    found: Result = {"tuning": UNTUNED, "state_size": None, "test_constant_guess": None}
    if "state_size" not in result and {*sources_of(result["config"]["mixer"])} <= MIXERS.keys():
        with contextlib.suppress(UsageError, TypeError):
            found["state_size"] = state_size(Config(**result["config"]), result["data"]["length"])
    if "test_constant_guess" not in result:
        with contextlib.suppress(UsageError, OSError), muted():
            config = read_info(folder).config
            dataset = load_dataset(config) if is_at_hand(config) else None
            if dataset and dataset.fingerprint == result["data"]["fingerprint"]:
                found["test_constant_guess"] = objective_of_result(result).constant_guess(dataset)
    return found | result
