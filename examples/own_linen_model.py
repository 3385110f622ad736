"""A mixer inside your own Linen model, trained by your own optax loop."""

from typing import Any

import flax.linen as nn
import jax
import optax

from yb_jax.layers import make_mixer, param_groups


class Tagger(nn.Module):
    """Labels every token."""

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = nn.Embed(4, 16, embedding_init=nn.initializers.normal(1.0))(tokens)
        x += make_mixer("yb", num_basis=4, init_scale=0.3)(nn.LayerNorm()(x))
        return nn.Dense(4)(x)


def make_batch(step: int | jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each label is the token two places back, which no model can know without mixing."""
    tokens = jax.random.randint(jax.random.key(step), (16, 32), 0, 4)
    return tokens, jax.numpy.roll(tokens, 2, axis=1)


def train(steps: int = 200) -> float:
    """Returns the accuracy on a fresh batch."""
    model = Tagger()
    params = jax.jit(model.init)(jax.random.key(0), make_batch(0)[0])
    # Any optimiser works. `param_groups` lets some parameters have their own: here, no decay.
    optimizer = optax.adamw(
        2e-2, mask=jax.tree.map(lambda group: group in ("weight", "filter"), param_groups(params))
    )

    def loss(params: Any, tokens: jax.Array, labels: jax.Array) -> jax.Array:
        logits = model.apply(params, tokens)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    @jax.jit
    def update(params: Any, state: Any, step: int) -> tuple[Any, Any]:
        updates, state = optimizer.update(jax.grad(loss)(params, *make_batch(step)), state, params)
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    for step in range(steps):
        params, state = update(params, state, step)
    tokens, labels = make_batch(steps)
    return float((jax.jit(model.apply)(params, tokens).argmax(-1) == labels).mean())


if __name__ == "__main__":
    print(f"Accuracy: {train():.3f}")
