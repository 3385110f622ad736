"""Float64 on request, without switching the whole program."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Inside, this thread computes in 64 bits, and on the CPU, since a TPU has no complex128.

    The algebra follows the precision in force, so its identities hold to 1e-12 here and to about
    1e-5 outside. Build the operators inside too.
    """
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield
