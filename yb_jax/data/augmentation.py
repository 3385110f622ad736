"""Random changes to training series, for data sets too small to teach what does not matter."""

import numpy as np

_PIECES = 4


def warped(rows: np.ndarray, lengths: np.ndarray, strength: float, seeds: np.ndarray) -> np.ndarray:
    """Runs each quarter of a series faster or slower, and scales the whole, by about `strength`.

    A series keeps its length and its ends. One in two is left as it is, since interpolation also
    smooths, and a model must see what it will be tested on.
    """
    rows = rows.astype(np.float32)
    for row, length, seed in zip(
        rows, np.minimum(lengths[:, 0], rows.shape[1]), seeds, strict=True
    ):
        random = np.random.RandomState(seed)
        if random.random_sample() < 0.5:
            continue
        scale, *speeds = np.exp(strength * random.normal(size=1 + _PIECES))
        knots = np.cumsum([0, *speeds]) * (length - 1) / sum(speeds)
        source = np.interp(np.linspace(0, _PIECES, length), np.arange(_PIECES + 1), knots)
        for channel in row[:length].T:
            centre = channel.mean()
            channel[:] = centre + scale * (np.interp(source, np.arange(length), channel) - centre)
    return rows
