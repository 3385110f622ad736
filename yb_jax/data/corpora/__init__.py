"""Corpora for language models: the IMDB reviews, or the user's texts, tables or token ids.

`selection` says which files count, `documents` reads them into a `spool` on disk, and `windows`
cuts that into examples.
"""

from yb_jax.data.corpora.windows import layout_of, source

__all__ = ["layout_of", "source"]
