"""A byte-level language model that trains in parallel and samples token by token.

python examples/byte_language_model.py [TEXT_FILE]
"""

import sys
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

from yb_jax.layers import make_mixer
from yb_jax.training import make_optimizer

WINDOW = 64


class LanguageModel(nn.Module):
    """With `causal=True`, s4d_lin and lru stream through the same calls."""

    width: int = 48
    depth: int = 2

    @nn.compact
    def __call__(self, tokens: jax.Array, states: Any = None) -> tuple[jax.Array, list[Any]]:
        """The logits after each token, and the states from which the text goes on."""
        x, later = nn.Embed(256, self.width)(tokens), []
        for index in range(self.depth):
            mixer = make_mixer("yb_causal")
            state = states[index] if states else mixer.init_state(tokens.shape[:-1], self.width)
            mixed, state = mixer.stream(nn.LayerNorm()(x), state)
            x += mixed
            x += nn.Dense(self.width)(nn.gelu(nn.Dense(2 * self.width)(nn.LayerNorm()(x))))
            later.append(state)
        return nn.Dense(256)(nn.LayerNorm()(x)), later


def train(model: LanguageModel, text: bytes, steps: int = 400) -> Any:
    data = np.frombuffer(text, np.uint8).astype(np.int32)
    optimizer, random = make_optimizer(1e-2, steps), np.random.default_rng(0)

    def loss(params: Any, windows: jax.Array) -> jax.Array:
        logits, _ = model.apply(params, windows[:, :-1])
        return optax.softmax_cross_entropy_with_integer_labels(logits, windows[:, 1:]).mean()

    @jax.jit
    def update(params: Any, state: Any, windows: jax.Array) -> tuple[Any, Any]:
        updates, state = optimizer.update(jax.grad(loss)(params, windows), state, params)
        return optax.apply_updates(params, updates), state

    params = jax.jit(model.init)(jax.random.key(0), data[:1])
    state = jax.jit(optimizer.init)(params)
    for _ in range(steps):
        places = random.integers(len(data), size=(16, 1)) + np.arange(WINDOW + 1)
        params, state = update(params, state, data.take(places, mode="wrap"))
    return params


def sample(
    model: LanguageModel, params: Any, prompt: bytes, count: int, temperature: float = 0.5
) -> bytes:
    """Reads the prompt as one chunk. After that, each byte costs the same however long the text."""
    advance, text = jax.jit(model.apply), bytearray(prompt)
    logits, states = advance(params, np.array(list(prompt)))
    for key in jax.random.split(jax.random.key(0), count):
        token = jax.random.categorical(key, logits[-1] / temperature)
        text.append(int(token))
        logits, states = advance(params, token[None], states)
    return bytes(text)


if __name__ == "__main__":
    corpus = Path(sys.argv[-1]).read_bytes()  # With no argument, the model learns this file.
    language_model = LanguageModel()
    written = sample(language_model, train(language_model, corpus), corpus[:16], 300)
    print(written.decode(errors="replace"))
