"""The period of a set of series or images, from their autocorrelation."""

import numpy as np
import scipy.fft

from yb_jax.data.dataset import Examples

_MOST_VALUES = 2**20
_LEAST_RISE, _LEAST_REPEATS = 0.3, 3


def measure_period(examples: Examples) -> int:
    """The lag at which the autocorrelation stands highest above its lowest earlier value, or 0.

    One smooth bump would pass for that. So the autocorrelation must rise by 0.3, and by as much
    again towards twice the lag, and three periods must fit in the length.
    """
    layout = examples.preprocessing.layout
    if layout.vocab_size or layout.paired:
        return 0
    count = min(len(examples), max(8, _MOST_VALUES // (layout.length * layout.channels)))
    inputs, mask, _ = examples.take(np.arange(count) * len(examples) // count)
    real = np.ones(inputs.shape[:2], bool) if mask is None else mask
    correlation = _autocorrelation(inputs[..., : layout.channels].astype(float), real[..., None])
    rise = correlation - np.minimum.accumulate(correlation)
    lag = int(rise.argmax())
    if rise[lag] < _LEAST_RISE or _LEAST_REPEATS * lag > real.sum(1).max():
        return 0
    again = correlation[2 * lag] - correlation[lag : 2 * lag].min()
    return lag if again >= _LEAST_RISE else 0


def _autocorrelation(x: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Of each example about its own mean, over all examples and channels. It is 1 at lag 0."""
    mean = (x * real).sum(1, keepdims=True) / np.maximum(real.sum(1, keepdims=True), 1)
    size = scipy.fft.next_fast_len(2 * x.shape[1])
    power = np.square(abs(scipy.fft.rfft((x - mean) * real, size, axis=1))).sum((0, 2))
    covariance = scipy.fft.irfft(power, size)[: x.shape[1]]
    return covariance / covariance[0] if covariance[0] > 0 else covariance
