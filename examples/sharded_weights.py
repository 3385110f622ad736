"""A mixer whose matrices are split over a mesh's "model" axis, on four CPU devices."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.layers import make_mixer


def main() -> float:
    """Returns how far the output and the gradients are from those on one device."""
    split = nn.with_partitioning(nn.initializers.lecun_normal(), (None, "model"))
    mixer = make_mixer("gated_deltanet", causal=True, kernel_init=split)
    x = jax.random.normal(jax.random.key(0), (4, 16, 32))

    @jax.jit
    def passes(variables: Any, x: jax.Array) -> Any:
        return jax.value_and_grad(lambda v: jnp.square(mixer.apply(v, x)).mean())(variables)

    with jax.set_mesh(jax.make_mesh((2, 2), ("data", "model"))):
        batch = jax.device_put(x, jax.P("data"))
        variables = nn.unbox(jax.jit(mixer.init)(jax.random.key(1), batch))
        sharded = jax.device_get(passes(variables, batch))
    alone = passes(jax.device_get(variables), x)
    return max(jax.tree.leaves(jax.tree.map(lambda a, b: float(abs(a - b).max()), sharded, alone)))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    print(f"Four devices differ from one by {main():.0e}")
