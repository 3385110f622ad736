"""What the mixers that gate their recurrence by content share."""

from typing import ClassVar

import flax.linen as nn

from yb_jax.errors import UsageError
from yb_jax.layers.kernel import KernelMixer
from yb_jax.layers.parts import ScanOptions
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.cpu import without_lone_batch


class SelectiveMixer(KernelMixer):
    """Unless it is `causal`, such a mixer runs the later half of its heads backwards."""

    can_pack: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if getattr(self, "causal", True) is None:
            raise UsageError(
                f"{type(self).__name__} needs causal=True, as published, or causal=False, which"
                " looks both ways."
            )
        super().__post_init__()

    @property
    def skips_masked(self) -> bool:
        return True

    @property
    def scans(self) -> bool:
        return self.kernel != "native"  # A turn of the kernel's loop has no fixed cost.

    def mix(self, x: Tokens, mask: Mask | None, starts: Mask | None = None) -> Tokens:
        return without_lone_batch(super().mix, x, mask, starts)

    @nn.nowrap
    def scan_options(self, x: Tokens, mask: Mask | None, starts: Mask | None) -> ScanOptions:
        return ScanOptions(mask, starts, self.can_stream, self.kernel, x.dtype)
