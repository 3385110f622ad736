"""Generated tasks with a label at some tokens: recall, selective copying and following a state."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from yb_jax.data.cache import require_room
from yb_jax.data.config import DataConfig
from yb_jax.data.source import PER_TOKEN, SPLITS, UNSCORED, Example, Layout, Source, numbered
from yb_jax.errors import UsageError

Draw = Callable[[np.random.RandomState, int], tuple[np.ndarray, np.ndarray]]  # Tokens and labels.
_AT_ONCE = 250
_MAX_SYMBOLS = 2**15


def mqar(config: DataConfig) -> Source:
    """Multi-query associative recall (Arora et al., 2023).

    Pairs of a key and a value come first. Later each key recurs once, and its label is its value.
    Keys are from the lower half of the symbols, values from the upper, and 0 fills the rest.
    """
    length, pairs, symbols = config.length or 64, config.num_items or 4, config.num_symbols or 256
    slots, half = (length - 2 * pairs) // 2, symbols // 2
    if slots < pairs or half <= pairs:
        raise UsageError(
            f"{pairs} pairs need a length of {4 * pairs} and {2 * pairs + 2} symbols, not {length}"
            f" and {symbols}. Lower --num_items, or raise --length or --num_symbols."
        )

    def draw(random: np.random.RandomState, count: int) -> tuple[np.ndarray, np.ndarray]:
        tokens, labels, rows = _blank(count, length)
        keys = 1 + _distinct(random, count, np.ones(half - 1), pairs)
        values = half + _distinct(random, count, np.ones(symbols - half), pairs)
        tokens[:, 0 : 2 * pairs : 2], tokens[:, 1 : 2 * pairs : 2] = keys, values
        offsets = _distinct(random, count, np.arange(1, slots + 1) ** -0.99, pairs)
        # Earlier draws lie nearer, so without a shuffle a query's place would hint at its pair.
        places = 2 * pairs + 2 * offsets[rows, _distinct(random, count, np.ones(pairs), pairs)]
        tokens[rows, places], labels[rows, places] = keys, values
        return tokens, labels

    return _source(config, ["mqar", pairs], length, symbols, symbols, draw)


def selective_copy(config: DataConfig) -> Source:
    """Selective copying (Gu and Dao, 2023).

    Data tokens are scattered among blanks, which are 0. The final slots hold the last symbol, and
    their labels are the data tokens in order. The length counts these slots.
    """
    length, items, symbols = config.length or 1040, config.num_items or 16, config.num_symbols or 16
    if length < 2 * items or symbols < 4:
        raise UsageError(
            f"Copying {items} tokens needs a length of {2 * items} and 4 symbols, not {length} and"
            f" {symbols}. Lower --num_items, or raise --length or --num_symbols."
        )

    def draw(random: np.random.RandomState, count: int) -> tuple[np.ndarray, np.ndarray]:
        tokens, labels, rows = _blank(count, length)
        data = random.randint(1, symbols - 1, size=(count, items), dtype=np.int32)
        tokens[rows, np.sort(_distinct(random, count, np.ones(length - items), items))] = data
        tokens[:, -items:], labels[:, -items:] = symbols - 1, data
        return tokens, labels

    return _source(config, ["selective_copy", items], length, symbols, symbols, draw)


def parity(config: DataConfig) -> Source:
    """Parity (Grazzi et al., 2025): the start symbol 2, then bits, each labelled with their sum."""
    length = config.length or 41
    if length < 2:
        raise UsageError("Parity needs a --length of 2 or more: the start symbol, and a bit.")

    def draw(random: np.random.RandomState, count: int) -> tuple[np.ndarray, np.ndarray]:
        tokens, labels, _ = _blank(count, length)
        bits = random.randint(2, size=(count, length - 1), dtype=np.int32)
        tokens[:, 0], tokens[:, 1:], labels[:, 1:] = 2, bits, bits.cumsum(1) % 2
        return tokens, labels

    return _source(config, ["parity"], length, 3, 2, draw)


def group(config: DataConfig, even: bool) -> Source:
    """Words in the permutations of five things (Merrill et al., 2024): all 120, or the 60 `even`.

    Every element is a token, in lexicographic order, and its label is the product so far. With
    `start_token`, one more symbol takes the first place, and is not scored.
    """
    length, every = config.length or 32, np.array(list(itertools.permutations(range(5))))
    inversions = np.triu(every[:, :, None] > every[:, None, :]).sum((1, 2))
    elements = every[inversions % 2 == 0] if even else every
    codes = 5 ** np.arange(4, -1, -1)
    # The element `table[a, b]` first does what `b` does, and then what `a` does.
    table = np.searchsorted(elements @ codes, elements[:, elements] @ codes).astype(np.int32)

    def draw(random: np.random.RandomState, count: int) -> tuple[np.ndarray, np.ndarray]:
        tokens = random.randint(len(table), size=(length, count), dtype=np.int32)
        tokens[:starts] = 0  # The identity.
        products = np.array([*itertools.accumulate(tokens, lambda so_far, new: table[new, so_far])])
        tokens[:starts], products[:starts] = len(table), UNSCORED
        return tokens.T, products.T

    if length <= (starts := int(config.start_token)):
        raise UsageError("A word needs a --length of 2 or more: the start token, and an element.")
    return _source(config, ["group", even], length, len(table) + starts, len(table), draw)


def flip_flop(config: DataConfig) -> Source:
    """Flip-flop (Liu et al., 2023): pairs of an instruction and a bit, from a write to a read.

    The instructions are 2 for write, 3 for read and 4 for ignore. A read is labelled with the last
    bit that was written, and that bit follows it.
    """
    length, ignores = config.length or 512, config.ignore_share
    if length < 4 or length % 2 or not 0 <= ignores < 1:
        raise UsageError(
            f"flip_flop needs an even --length of 4 or more and an --ignore_share below 1, not"
            f" {length} and {ignores}."
        )

    def draw(random: np.random.RandomState, count: int) -> tuple[np.ndarray, np.ndarray]:
        tokens, labels, rows = _blank(count, length)
        shares = [(1 - ignores) / 2, (1 - ignores) / 2, ignores]
        orders = random.choice([2, 3, 4], size=(count, length // 2), p=shares)
        orders[:, 0], orders[:, -1] = 2, 3
        bits = random.randint(2, size=orders.shape)
        written = bits[rows, np.maximum.accumulate((orders == 2) * np.arange(length // 2), axis=1)]
        tokens[:, 0::2], tokens[:, 1::2] = orders, np.where(orders == 3, written, bits)
        labels[:, 0::2] = np.where(orders == 3, written, UNSCORED)
        return tokens, labels

    return _source(config, ["flip_flop", ignores], length, 5, 2, draw)


def _source(
    config: DataConfig, name: list[object], length: int, symbols: int, classes: int, draw: Draw
) -> Source:
    if symbols > _MAX_SYMBOLS:
        raise UsageError(f"--num_symbols is {symbols:,}; the limit is {_MAX_SYMBOLS:,}.")
    layout = Layout("generated", "tokens", length, numbered(classes), symbols, objective=PER_TOKEN)
    sizes = (config.train_size or 100_000, config.val_size or 1000, config.test_size or 2000)
    require_room(sum(sizes), layout)

    def examples() -> Iterator[Example]:
        for index, (split, size) in enumerate(zip(SPLITS, sizes, strict=True)):
            random = np.random.RandomState([config.data_seed, index])
            for start in range(0, size, _AT_ONCE):
                for row in zip(*draw(random, min(_AT_ONCE, size - start)), strict=True):
                    yield Example(row, 0, split)

    settings = [*name, length, symbols, sizes, config.data_seed]
    return Source([], settings, lambda: (layout, examples()))


def _blank(count: int, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tokens of 0, labels that are not scored, and a column of row numbers to index them with."""
    tokens = np.zeros((count, length), np.int32)
    return tokens, np.full_like(tokens, UNSCORED), np.arange(count)[:, None]


def _distinct(
    random: np.random.RandomState, rows: int, weights: np.ndarray, count: int
) -> np.ndarray:
    """In each row, `count` indices drawn without replacement: the first of racing clocks."""
    return (random.exponential(size=(rows, len(weights))) / weights).argsort(1)[:, :count]
