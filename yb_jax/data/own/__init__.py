"""The user's own data: tables, JSON Lines, NPZ and prepared TFDS data sets."""

from yb_jax.data.own.reader import read_records, source

__all__ = ["read_records", "source"]
