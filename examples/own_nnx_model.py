"""A mixer inside your own NNX model, trained by your own optax loop."""

import jax
import optax
from flax import nnx

from yb_jax.nnx import make_mixer


class Tagger(nnx.Module):
    """Labels every token."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.embed = nnx.Embed(4, 16, rngs=rngs)
        self.norm = nnx.LayerNorm(16, rngs=rngs)
        self.mixer = make_mixer("yb", 16, rngs=rngs, num_basis=4, init_scale=0.3)
        self.head = nnx.Linear(16, 4, rngs=rngs)

    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = self.embed(tokens)
        return self.head(x + self.mixer(self.norm(x)))


def make_batch(step: int | jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each label is the token two places back, which no model can know without mixing."""
    tokens = jax.random.randint(jax.random.key(step), (16, 32), 0, 4)
    return tokens, jax.numpy.roll(tokens, 2, axis=1)


def loss(model: Tagger, tokens: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(model(tokens), labels).mean()


@nnx.jit
def update(model: Tagger, optimizer: nnx.Optimizer, step: int) -> None:
    optimizer.update(model, nnx.grad(loss)(model, *make_batch(step)))


def train(steps: int = 200) -> float:
    """Returns the accuracy on a fresh batch."""
    model = Tagger(nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, optax.adam(2e-2), wrt=nnx.Param)
    for step in range(steps):
        update(model, optimizer, step)
    tokens, labels = make_batch(steps)
    return float((model(tokens).argmax(-1) == labels).mean())


if __name__ == "__main__":
    print(f"Accuracy: {train():.3f}")
