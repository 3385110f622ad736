"""Training for the small models: Adam on batches of 256, as one compiled loop."""

import functools
from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

from benchmarks.paper.tasks import Bits

_BATCH = 256
TEST_SEED, TEST_SIZE = 1000, 2000


def fit(
    model: nn.Module,
    data: Bits,
    epochs: int,
    seeds: Sequence[int] = (0,),
    rate: float = 3e-3,
    anneal: bool = False,
) -> list[Any]:
    """The trained variables for each seed. `anneal` takes the rate to zero along a cosine."""
    bits, labels = data
    per_epoch = -(-len(bits) // _BATCH)
    steps = epochs * per_epoch
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps) if anneal else rate)

    @jax.jit
    def run(key: jax.Array, batches: Bits) -> Any:
        def loss(variables: Any, batch: Bits) -> jax.Array:
            logits: Any = model.apply(variables, batch[0])
            return optax.softmax_cross_entropy(logits, jax.nn.one_hot(batch[1], 2)).mean()

        def update(carry: Any, batch: Bits) -> tuple[Any, None]:
            variables, state = carry
            updates, state = optimizer.update(jax.grad(loss)(variables, batch), state)
            return (optax.apply_updates(variables, updates), state), None

        variables = model.init(key, bits[:1])
        return jax.lax.scan(update, (variables, optimizer.init(variables)), batches)[0][0]

    trained = []
    for seed in seeds:
        random = np.random.RandomState(seed)
        order = np.concatenate(
            [np.resize(random.permutation(len(bits)), (per_epoch, _BATCH)) for _ in range(epochs)]
        )
        trained.append(run(jax.random.key(seed), (bits[order], labels[order])))
    return trained


def accuracy(model: nn.Module, trained: Sequence[Any], data: Bits, **options: Any) -> float:
    """The mean over the trained models."""
    apply = jax.jit(functools.partial(model.apply, **options))
    parts = np.array_split(data[0], -(-data[0].size // 2**18))  # Long inputs, a part at a time.
    guesses = [np.concatenate([apply(v, part).argmax(-1) for part in parts]) for v in trained]
    return float(np.mean(np.array(guesses) == data[1]))


def size(variables: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(variables))
