"""The choice between JAX and the C++ kernels, for the mixers that have both."""

import dataclasses

from yb_jax.errors import require_choice
from yb_jax.layers.streaming import StreamingMixer

BACKENDS = ("auto", "jax", "native")


class KernelMixer(StreamingMixer):
    """A mixer with a faster path on a CPU.

    Attributes:
        backend: `native` takes the C++ kernels on a CPU, which have first derivatives in reverse
            mode alone. `jax` never does. `auto` is `native` in the trainer, and `jax` elsewhere.
    """

    backend: str = dataclasses.field(default="auto", kw_only=True)

    @property
    def kernel(self) -> str:
        require_choice("backend", self.backend, BACKENDS)
        return "native" if self.backend == "native" else "jax"
