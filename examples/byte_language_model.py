"""A byte-level language model that trains in parallel and samples token by token.

python examples/byte_language_model.py [TEXT_FILE]
"""

import functools
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from yb_jax.layers import YBCircuitMixer
from yb_jax.models import TokenModel, sample
from yb_jax.training import make_optimizer

WINDOW = 64


def train(model: TokenModel, text: bytes, steps: int = 400) -> Any:
    data = np.frombuffer(text, np.uint8).astype(np.int32)
    optimizer, random = make_optimizer(1e-2, steps), np.random.default_rng(0)

    def loss(params: Any, windows: jax.Array) -> jax.Array:
        logits: Any = model.apply(params, windows[:, :-1])
        return optax.softmax_cross_entropy_with_integer_labels(logits, windows[:, 1:]).mean()

    @jax.jit
    def update(params: Any, state: Any, windows: jax.Array) -> tuple[Any, Any]:
        updates, state = optimizer.update(jax.grad(loss)(params, windows), state, params)
        return optax.apply_updates(params, updates), state

    params = jax.jit(model.init)(jax.random.key(0), data[None, :1])
    state = jax.jit(optimizer.init)(params)
    for _ in range(steps):
        places = random.integers(len(data), size=(16, 1)) + np.arange(WINDOW + 1)
        params, state = update(params, state, data.take(places, mode="wrap"))
    return params


if __name__ == "__main__":
    corpus = Path(sys.argv[-1]).read_bytes()  # With no argument, the model learns this file.
    mixer = functools.partial(YBCircuitMixer, causal=True)
    bytes_model = TokenModel(mixer, num_classes=256, vocab_size=256, width=48, depth=2)
    tokens = sample(bytes_model, train(bytes_model, corpus), [corpus[:16]], 300, temperature=0.5)
    print((corpus[:16] + bytes(int(token) for (token,) in tokens)).decode(errors="replace"))
