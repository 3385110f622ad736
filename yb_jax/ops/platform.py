"""Where the code being traced will run. Every choice of back end asks `target` and nothing else."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

import jax

_LARGEST_CPU_RADIX = 32
_SMALL_STATE = 64  # On a CPU, a matmul of a chunk's size costs more to start than such a state.
_assumed: contextvars.ContextVar[tuple[str, bool]] = contextvars.ContextVar("platform")


class Target(NamedTuple):
    """A platform (`cpu`, `gpu` or `tpu`), and whether each array lies whole on one device."""

    platform: str
    one_device: bool

    def prefers_fft(self, radices: tuple[int, ...]) -> bool:
        """Whether an FFT is faster than matmuls of these sizes, and cannot gather a sharded batch.

        On a CPU the FFT needs the length as the last axis, and transposing costs as much again.
        """
        if self.platform == "cpu":
            return self.one_device and max(radices) > _LARGEST_CPU_RADIX
        return self.one_device and self.platform != "tpu"

    def memory_chunk(self, key_size: int, value_size: int, solves: bool) -> int:
        """How many tokens a matrix memory takes at once; it `solves` if writes depend on it."""
        if self.platform != "cpu":
            return 128 if self.platform == "tpu" else 64  # A TPU's matrix unit is 128 wide.
        if key_size * value_size <= _SMALL_STATE:
            return 1
        return 16 if solves and key_size < 32 else 32

    @property
    def has_fused_attention(self) -> bool:
        """cuDNN's kernel needs an Ampere or later GPU."""
        if self.platform != "gpu":
            return False
        major = str(getattr(jax.local_devices()[0], "compute_capability", "")).split(".")[0]
        return major.isdigit() and int(major) >= 8


def target() -> Target:
    """The target of the code that is being traced now."""
    platform, one_device = _assumed.get((jax.default_backend(), False))
    is_whole = jax.device_count() == 1 or bool(jax.sharding.get_abstract_mesh().manual_axes)
    return Target(platform, one_device or is_whole)


@contextlib.contextmanager
def compiling_for(platform: str, one_device: bool = False) -> Iterator[None]:
    """Code traced inside takes the paths of `platform`, which this machine need not have.

    JAX reuses traces, so make the jitted function inside too.
    """
    token = _assumed.set((platform, one_device))
    try:
        yield
    finally:
        _assumed.reset(token)
