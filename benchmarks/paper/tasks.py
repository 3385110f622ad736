"""The paper's small tasks on random bits. Each returns `(bits, labels)`."""

import numpy as np

Bits = tuple[np.ndarray, np.ndarray]


def transport(count: int, length: int, seed: int, source: int = -1) -> Bits:
    """The label is the bit at `source`, and the model reads position 0."""
    bits = np.random.RandomState(seed).randint(2, size=(count, length), dtype=np.int32)
    return bits, bits[:, source]


def far_transport(count: int, length: int, seed: int) -> Bits:
    """Transport from the middle. On a ring, the last bit is only one step from the first."""
    return transport(count, length, seed, source=length // 2)


def memory(count: int, length: int, seed: int) -> Bits:
    """The label is the first bit, and the model reads the last position."""
    return transport(count, length, seed, source=0)


def recall(count: int, length: int, seed: int) -> Bits:
    """Bit 0 is a query, and keys and values alternate after it.

    The label is the value after the first key that equals the query, or the first value.
    """
    bits, _ = transport(count, length, seed)
    first_match = (bits[:, 1:-1:2] == bits[:, :1]).argmax(axis=1)
    return bits, bits[np.arange(count), 2 * first_match + 2]
