"""Readers and generators that return NumPy arrays."""

from yb_jax.data.config import DataConfig
from yb_jax.data.dataset import Dataset, load_dataset
from yb_jax.data.preprocessing import Preprocessing

__all__ = ["DataConfig", "Dataset", "Preprocessing", "load_dataset"]
