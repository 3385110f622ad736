"""What the mixers that gate their recurrence by content share."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_choice, require_whole
from yb_jax.layers import initializers
from yb_jax.layers.base import masked
from yb_jax.layers.initializers import Initializer
from yb_jax.layers.streaming import StreamingMixer
from yb_jax.ops.arrays import Mask, Tokens, align, real_count, widen
from yb_jax.ops.cpu import flat_dot, without_lone_batch
from yb_jax.ops.short_convolution import TAPS, recent_inputs, short_convolution

BACKENDS = ("auto", "jax", "native")


class Memory(NamedTuple):
    """A state: what the recurrence holds, and the last inputs of the convolution before it."""

    memory: jax.Array
    recent: jax.Array


class SelectiveMixer(StreamingMixer):
    """Unless it is `causal`, such a mixer runs the later half of its heads backwards.

    Attributes:
        backend: `native` takes the C++ kernels on a CPU, which have first derivatives in reverse
            mode alone. `jax` never does. `auto` is `native` in the trainer, and `jax` elsewhere.
    """

    backend: str = dataclasses.field(default="auto", kw_only=True)
    can_pack: ClassVar[bool] = True

    @property
    def kernel(self) -> str:
        require_choice("backend", self.backend, BACKENDS)
        return "native" if self.backend == "native" else "jax"

    @property
    def skips_masked(self) -> bool:
        return True

    @property
    def scans(self) -> bool:
        return self.kernel != "native"  # A turn of the kernel's loop has no fixed cost.

    def mix(self, x: Tokens, mask: Mask | None, *starts: Mask) -> Tokens:
        return without_lone_batch(super().mix, x, mask, *starts)

    @nn.nowrap
    def project(
        self, name: str, x: Tokens, features: int, init: Initializer = initializers.fan_in_uniform
    ) -> Tokens:
        """A linear map without a bias, computed in the dtype of `x`."""
        matrix = self.weight(name, init, (x.shape[-1], features), "weight")
        return widen(flat_dot(x, matrix.astype(x.dtype)))

    @nn.nowrap
    def bias(self, name: str, x: Tokens, init: Initializer = nn.initializers.zeros) -> Tokens:
        return x + align(self.weight(name, init, x.shape[-1:], "no_decay"), x)

    @nn.nowrap
    def convolve(
        self,
        x: Tokens,
        recent: Tokens,
        mask: Mask | None,
        starts: Mask | None,
        heads: int,
        name: str = "taps",
        init: Initializer = initializers.fan_in_uniform,
        bias: Initializer | None = None,
        silu: bool = True,
    ) -> tuple[Tokens, Tokens]:
        """A convolution of each channel in its head's direction, and the last real inputs."""
        channels = x.shape[-1]
        y = short_convolution(
            x,
            self.weight(name, init, (TAPS, channels), "filter"),
            recent,
            bias=None
            if bias is None
            else self.weight(f"{name}_bias", bias, (channels,), "no_decay"),
            silu=silu,
            starts=starts,
            backward=self.backward(heads) * channels // heads,
            backend=self.kernel,
        )
        return y, recent_inputs(x, recent, real_count(x, mask), starts)

    @nn.nowrap
    def backward(self, heads: int) -> int:
        """How many of the last heads run backwards."""
        return 0 if self.can_stream else heads // 2

    @nn.nowrap
    def memory_options(self, heads: int, starts: Mask | None) -> dict[str, Any]:
        return {"starts": starts, "backward": self.backward(heads), "backend": self.kernel}

    @nn.nowrap
    def step_sizes(
        self, x: Tokens, mask: Mask | None, heads: int, rates: tuple[float, float]
    ) -> tuple[Tokens, Tokens]:
        """Mamba's step for each token and head, and its log decay. Both are zero on padding."""
        steps = initializers.uniform_between(
            math.log(1e-3), math.log(1e-1), lambda s: initializers.inverse_softplus(jnp.exp(s))
        )
        step = nn.softplus(self.bias("step_bias", self.project("step", x, heads), steps))
        step = masked(step, mask)
        init = initializers.uniform_between(*rates, jnp.log)
        return step, -align(
            jnp.exp(self.weight("log_rate", init, (heads,), "no_decay")), step
        ) * step

    @nn.nowrap
    def head_size(self, channels: int, heads: int) -> int:
        require_whole(1, num_heads=heads)
        if channels % heads:
            raise UsageError(
                f"num_heads={heads} must divide the {channels} channels that {type(self).__name__}"
                " mixes. Change the option num_heads, or the width."
            )
        if heads == 1 and not self.can_stream:
            raise UsageError("One head cannot run both ways. Raise num_heads, or set causal=True.")
        return channels // heads

    @nn.nowrap
    def zeros(
        self, batch_shape: tuple[int, ...], memory: tuple[int, ...], convolved: int
    ) -> Memory:
        shapes = memory, (TAPS - 1, convolved)
        return Memory(*(jnp.zeros((*batch_shape, *shape), self.wide_dtype) for shape in shapes))


def by_head(x: Tokens, heads: int) -> jax.Array:
    """`(..., length, channels)` as `(..., length, heads, size)`."""
    return x.reshape(*x.shape[:-1], heads, x.shape[-1] // heads)
