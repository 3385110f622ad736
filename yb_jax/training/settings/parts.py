"""The settings of the model, of its optimisation and of the machine. `Config` joins them."""

import dataclasses
from typing import Any

from yb_jax.data.config import MAX_LENGTH, Role, Settings, setting
from yb_jax.errors import UsageError, require_positive
from yb_jax.models.block import GATES, RESIDUALS
from yb_jax.models.classifier import POOLS
from yb_jax.models.norms import NORMS
from yb_jax.models.scaffold import POSITIONS

AUTO = "auto"  # Until `settle` has seen the data.
_SHAPE = Role.BLOCK | Role.WEIGHTS | Role.SIZE
_DESIGN = Role.BLOCK | Role.WEIGHTS | Role.AXIS
_OPTIONAL = Role.BLOCK | Role.AXIS


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelConfig(Settings):
    """A field that the `Scaffold` has too is passed to it."""

    mixer: str = setting(
        "yb", "A mixer's name, a hybrid A+B, or MODULE:CLASS or FILE.py:CLASS.", role=Role.NAME
    )
    mixer_code: str = setting("", "The fingerprint of your own mixer's code.", role=Role.NAME)
    options: dict[str, Any] = dataclasses.field(default_factory=dict, metadata={"role": Role.NONE})
    period: int | str = setting(
        AUTO, "After how many steps the inputs repeat: auto, 0 or a number.", role=Role.WEIGHTS
    )
    width: int = setting(64, "Channels.", role=_SHAPE)
    depth: int = setting(4, "Blocks.", role=_SHAPE)
    mlp_ratio: int = setting(2, "The MLP's width over the block's; 0 for no MLP.", role=_SHAPE)
    mlp_extra: int = setting(0, "Further units of the MLP, to match another model.", role=_SHAPE)
    parameters: int = setting(0, "Size the MLP to reach about this many; 0 not to.", role=_SHAPE)
    gate: str = setting("none", "What follows the mixer's output.", *GATES, role=_DESIGN)
    residual: str = setting("output", "What of the mixer a block adds.", *RESIDUALS, role=_DESIGN)
    norm: str = setting("layer", "The blocks' normalisation.", *NORMS, role=_DESIGN)
    post_norm: bool = setting(False, "Normalise after each residual sum.", role=_DESIGN)
    position_scale: float = setting(
        0.0, "Deviation of learned positions; 0 for none.", role=_DESIGN
    )
    positions: str = setting("table", "How learned positions are built.", *POSITIONS, role=_DESIGN)
    pool: str = setting("mean", "Pooling over the tokens.", *POOLS, role=_OPTIONAL)
    dropout: float = setting(0.0, "The dropout rate.", role=_OPTIONAL)
    tie_dropout: bool = setting(False, "Drop a channel at all tokens or at none.", role=_OPTIONAL)
    dtype: str = setting("float32", "Of activations.", "float32", "bfloat16", role=Role.BLOCK)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(width=self.width, depth=self.depth)
        _require_below(1, dropout=self.dropout)
        if not isinstance(self.options, dict):
            raise UsageError(f"options must be of type dict, not {self.options!r}.")
        if self.parameters and not self.mlp_ratio:
            raise UsageError("Parameters are matched by sizing the MLP. Raise --mlp_ratio from 0.")
        if (period := str(self.period)) != AUTO:
            if not period.isdecimal() or int(period) == 1 or int(period) > MAX_LENGTH:
                raise UsageError(f"period must be auto, 0 or 2 to {MAX_LENGTH:,}, not {period}.")
            object.__setattr__(self, "period", int(period))


@dataclasses.dataclass(frozen=True, kw_only=True)
class OptimizerConfig(Settings):
    """A field that `Hyperparameters` has too is an argument of the compiled step."""

    batch_size: int = setting(32, "Examples per update, over all devices.", role=Role.SIZE)
    steps: int = setting(0, "Updates; 0 derives them from epochs.", role=Role.SIZE)
    epochs: float = setting(1.0, "Passes over the training data, if steps is 0.", role=Role.SIZE)
    learning_rate: float = setting(3e-3, "AdamW's peak rate.", role=Role.AXIS)
    warmup: float = setting(0.1, "The fraction of the steps spent warming up.", role=Role.AXIS)
    weight_decay: float = setting(0.05, "Decay of matrices and filter weights.", role=Role.AXIS)
    clip: float = setting(1.0, "The largest gradient norm; 0 for no clipping.", role=Role.AXIS)
    filter_factor: float = setting(1.0, "Scales the rate of filter weights.", role=Role.AXIS)
    position_factor: float = setting(1.0, "Scales the rate of learned positions.", role=_OPTIONAL)
    max_pole_rate: float = setting(1e-3, "Caps the rate of poles and step sizes.", role=Role.AXIS)
    label_smoothing: float = setting(0.0, "Smoothing of the training targets.", role=Role.AXIS)
    grow: float = setting(
        0.0, "The share of training over which the scored prefix grows to all.", role=Role.AXIS
    )
    warp: float = setting(0.0, "Stretch and scale training series at random, by about this share.")
    validations: int = setting(0, "Evenly spaced validations; 0 for one an epoch.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(batch_size=self.batch_size, epochs=self.epochs)
        require_positive(learning_rate=self.learning_rate, filter_factor=self.filter_factor)
        _require_below(1, warmup=self.warmup, label_smoothing=self.label_smoothing)
        if self.grow > 1:
            raise UsageError("grow is at most 1. Lower it.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class RuntimeConfig(Settings):
    """How this machine carries a run out."""

    micro_batch: int = setting(0, "Examples a device handles at once; 0 chooses.", role=Role.FREE)
    remat: bool = setting(False, "Recompute blocks; by default, if needed.", role=Role.FREE)
    steps_per_call: int = setting(0, "The most steps in one call; 0 chooses.", role=Role.FREE)
    deterministic: bool = setting(False, "Make a GPU repeat exactly, if slower.", role=Role.FREE)
    checkpoint_seconds: float = setting(300.0, "Seconds between checkpoints.", role=Role.FREE)
    tensorboard: bool = setting(False, "Also write TensorBoard events.", role=Role.FREE)


def _require_below(limit: int, **values: float) -> None:
    for name, value in values.items():
        if value >= limit:
            raise UsageError(f"{name} must be below {limit}, not {value}.")
