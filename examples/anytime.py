"""Anytime inference on your own series: `python anytime.py PATH [SEED]` draws anytime.png."""

import sys
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

from yb_jax.data import DataConfig, load_dataset
from yb_jax.layers import make_mixer
from yb_jax.models import FlowClassifier

BUDGETS = (0.25, 0.5, 0.75, 1.0)


def fit(model: FlowClassifier, split: Any, budgets: Any, seed: int, steps: int) -> Any:
    """Trains on all the `budgets` at once."""
    optimizer = optax.adamw(optax.cosine_decay_schedule(1e-2, steps), weight_decay=0.05)

    def loss(variables: Any, inputs: Any, mask: Any, labels: Any) -> Any:
        return model.apply(variables, inputs, labels, budgets, mask, method="loss")

    @jax.jit
    def update(variables: Any, state: Any, batch: Any) -> Any:
        updates, state = optimizer.update(jax.grad(loss)(variables, *batch), state, variables)
        return optax.apply_updates(variables, updates), state

    variables = jax.jit(model.init)(jax.random.key(seed), split.take(np.arange(1))[0])
    state, random = optimizer.init(variables), np.random.default_rng(seed)
    for _ in range(steps):
        variables, state = update(
            variables, state, split.take(random.integers(len(split), size=16))
        )
    return model.bind(variables)


def main(path: str, seed: int = 0, steps: int = 500) -> dict[str, float]:
    size = len(load_dataset(DataConfig(data=path)).train)
    data = load_dataset(DataConfig(data=path, val_size=size // 3, data_seed=seed))
    classes = len(data.preprocessing.label_names)
    model = FlowClassifier(make_mixer("yb_multiscale"), classes, vocab_size=None)
    mixing, unmixed = (fit(model, data.train, each, seed, steps) for each in (BUDGETS, [0.0]))

    inputs, mask, labels = data.val.take(np.arange(len(data.val)))
    kept = float((np.asarray(mixing(inputs, mask)).argmax(-1) == labels).mean())
    threshold = mixing.calibrate(inputs, labels, kept, BUDGETS, mask)

    inputs, mask, labels = data.test.take(np.arange(len(data.test)))
    curve = (np.asarray(mixing.at_budgets(inputs, BUDGETS, mask)).argmax(-1) == labels).mean(1)
    early = mixing.until_confident(inputs, BUDGETS, threshold, mask)
    found = {
        "full budget": curve[-1],
        "early exit": (early.logits.argmax(-1) == labels).mean(),
        "mean budget": early.budget.mean(),
        "no mixing": (unmixed(inputs, mask, s=0.0).argmax(-1) == labels).mean(),
    }
    plt.plot(BUDGETS, curve, "o-", label="every series at one budget")
    plt.plot(found["mean budget"], found["early exit"], "*", ms=14, label="each stops when sure")
    plt.axhline(found["no mixing"], color="grey", linestyle=":", label="the model with no mixing")
    plt.gca().set(xlabel="budget (a smaller one saves no compute)", ylabel="test accuracy")
    plt.legend()
    plt.savefig("anytime.png")
    return {name: round(float(value), 3) for name, value in found.items()}


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    print(main(sys.argv[1], *map(int, sys.argv[2:])))
