"""The user's own data. `formats` reads files, and `guessing` works out what tables hold."""

from yb_jax.data.own.reader import read_records, source

__all__ = ["read_records", "source"]
