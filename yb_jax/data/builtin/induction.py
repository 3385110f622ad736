"""Induction heads: name the token that follows the one marker."""

from collections.abc import Iterator

import numpy as np

from yb_jax.data.cache import require_room
from yb_jax.data.config import DataConfig
from yb_jax.data.source import SPLITS, Example, Layout, Source, numbered
from yb_jax.errors import UsageError

MARKER = 15


def source(config: DataConfig) -> Source:
    layout = Layout("generated", "tokens", config.length or 256, numbered(MARKER), MARKER + 1)
    if layout.length < 2:
        raise UsageError("Induction needs a length of 2 or more: the marker, and what follows it.")
    sizes = (config.train_size or 8000, config.val_size or 1000, config.test_size or 2000)
    require_room(sum(sizes), layout)

    def examples() -> Iterator[Example]:
        for index, (split, size) in enumerate(zip(SPLITS, sizes, strict=True)):
            random = np.random.RandomState([config.data_seed, index])
            for _ in range(size):
                tokens = random.randint(MARKER, size=layout.length, dtype=np.uint8)
                position = random.randint(layout.length - 1, dtype=np.int32)
                tokens[position] = MARKER
                yield Example((tokens,), int(tokens[position + 1]), split)

    settings = ["induction", layout.length, sizes, config.data_seed]
    return Source([], settings, lambda: (layout, examples()))
