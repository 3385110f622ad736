"""Everything that defines a run. Each field is also a flag and a key in a recipe."""

import dataclasses
import difflib
import functools
import json
import math
import os
from collections.abc import Collection
from typing import Any

from yb_jax.data.config import MAX_LENGTH, DataConfig, setting
from yb_jax.errors import UsageError, require_positive
from yb_jax.models.block import GATES, RESIDUALS
from yb_jax.models.classifier import POOLS
from yb_jax.models.norms import NORMS
from yb_jax.models.scaffold import POSITIONS
from yb_jax.training.settings import own_code
from yb_jax.training.settings.mixers import MixerSpec, pinned_sources

AUTO = "auto"  # Until `settle` has seen the data.


@dataclasses.dataclass(frozen=True)
class Config(DataConfig):
    """A resolved run. Build one with `make_config`; `yb-jax train --help` explains each field."""

    task: str = setting("", "A task's name, or a recipe file.")
    preset: str = setting("quick", "The recipe's preset: quick, standard, paper or lra.")
    mixer: str = setting("yb", "A mixer's name, a hybrid A+B, or MODULE:CLASS or FILE.py:CLASS.")
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    seed: int = setting(0, "Seeds the parameters, the order of examples and dropout.")

    width: int = setting(64, "Channels.")
    depth: int = setting(4, "Blocks.")
    mlp_ratio: int = setting(2, "The MLP's width over the block's; 0 for no MLP.")
    dropout: float = setting(0.0, "The dropout rate.")
    gate: str = setting("none", "What follows the mixer's output.", *GATES)
    position_scale: float = setting(0.0, "Initial deviation of learned positions; 0 for none.")
    positions: str = setting("table", "How learned positions are built.", *POSITIONS)
    pool: str = setting("mean", "Pooling over the tokens.", *POOLS)
    dtype: str = setting("float32", "The dtype of activations.", "float32", "bfloat16")

    batch_size: int = setting(32, "Examples per update, over all devices.")
    steps: int = setting(0, "Updates; 0 derives them from epochs.")
    epochs: float = setting(1.0, "Passes over the training data, used when steps is 0.")
    learning_rate: float = setting(3e-3, "AdamW's peak rate.")
    warmup: float = setting(0.1, "The fraction of the steps spent warming up.")
    weight_decay: float = setting(0.05, "Decay of matrices and filter weights.")
    clip: float = setting(1.0, "The largest gradient norm; 0 for no clipping.")
    filter_factor: float = setting(1.0, "A factor on the rate of generators and kernels.")
    position_factor: float = setting(1.0, "A factor on the rate of learned positions.")
    max_pole_rate: float = setting(1e-3, "A ceiling on the rate of poles and step sizes.")
    label_smoothing: float = setting(0.0, "Smoothing of the training targets.")
    validations: int = setting(0, "Evenly spaced validations; 0 for one an epoch.")

    micro_batch: int = setting(0, "Examples a device handles at once; 0 chooses.", free=True)
    remat: bool = setting(
        False, "Recompute blocks in the backward pass; by default, if needed.", free=True
    )
    checkpoint_seconds: float = setting(300.0, "Seconds between timed checkpoints.", free=True)
    tensorboard: bool = setting(False, "Also write TensorBoard events.", free=True)

    _: dataclasses.KW_ONLY
    norm: str = setting("layer", "The blocks' normalisation.", *NORMS)
    post_norm: bool = setting(False, "Normalise after each residual sum, not before each branch.")
    tie_dropout: bool = setting(False, "Drop a channel at all of an example's tokens or at none.")
    residual: str = setting("output", "What of the mixer a block adds.", *RESIDUALS)
    period: int | str = setting(
        AUTO, "Tell mixers after how many steps inputs repeat: auto, 0 or a number."
    )
    warp: float = setting(0.0, "Stretch and scale training series at random, by about this share.")
    parameters: int = setting(0, "Size the MLP so that the model has about this many; 0 not to.")
    trial: bool = setting(False, "Score on validation data alone, and never on the test set.")
    mlp_extra: int = setting(0, "Units that the MLP has beyond its ratio, to match another model.")
    grow: float = setting(0.0, "The share of training over which the scored prefix grows to all.")
    longest: int = setting(0, "Rank by longer sequences, and stream up to this length; 0 not to.")
    init_from: str = setting("", "A finished run, whose weights and preprocessing to start from.")
    mixer_code: str = setting("", "The fingerprint of the code of a mixer of your own.")
    steps_per_call: int = setting(
        0, "The most steps in one call to a device; 0 chooses.", free=True
    )
    deterministic: bool = setting(
        False, "Keep a GPU to operations that repeat exactly, which may be slower.", free=True
    )

    # What `make_config` took from recipes and defaults, spelled as in `settings`. Where a stored
    # run differs in one of these, the recipe has changed and the stored run's value is used.
    inherited: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)
    origins: dict[str, str] = dataclasses.field(default_factory=dict, compare=False, repr=False)
    # What tuning chose for this mixer, with the `SIZES` at which it did.
    tuned_for: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        for field in FIELDS.values():
            object.__setattr__(self, field.name, _typed(field, getattr(self, field.name)))
        super().__post_init__()
        positive = ("width", "depth", "batch_size", "epochs", "learning_rate")
        require_positive(**{name: getattr(self, name) for name in (*positive, "filter_factor")})
        for name, limit in (("dropout", 1), ("warmup", 1), ("label_smoothing", 1), ("seed", 2**31)):
            if getattr(self, name) >= limit:
                raise UsageError(f"{name} must be below {limit}, not {getattr(self, name)}.")
        if self.grow > 1 or self.longest > MAX_LENGTH:
            raise UsageError(f"grow is at most 1, and longest at most {MAX_LENGTH:,}. Lower it.")
        if self.parameters and not self.mlp_ratio:
            raise UsageError("Parameters are matched by sizing the MLP. Raise --mlp_ratio from 0.")

    @functools.cached_property
    def spec(self) -> MixerSpec:
        """`mixer` and `options` as one value. This imports a mixer of the user's own."""
        return MixerSpec.parse(self.mixer, self.mixer_code).with_options(self.options)

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets the source of the user's mixer, and runs it when it needs to."""
        state = {name: value for name, value in vars(self).items() if name != "spec"}
        return state | {"codes": own_code.known(pinned_sources(self.mixer, self.mixer_code))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for code in state.pop("codes", ()):
            own_code.receive(code)
        vars(self).update(state)

    def identity(self) -> dict[str, Any]:
        """The fields that decide the result, as JSON would return them."""
        fields = [name for name, field in FIELDS.items() if not field.metadata.get("free")]
        return json.loads(json.dumps({name: getattr(self, name) for name in fields}))

    def settings(self) -> dict[str, Any]:
        """`identity` with each of the mixer's options on its own, as `options.NAME`."""
        return flat_settings(self.identity())

    def given(self) -> list[str]:
        """The names of the settings that the user chose."""
        settings = self.settings().items()
        return [k for k, v in settings if k not in self.inherited or self.inherited[k] != v]

    def origin_of(self, name: str) -> str:
        """Where a setting, spelled as in `settings`, came from."""
        value = self.options.get(name.removeprefix(OPTION)) if "." in name else getattr(self, name)
        is_edited = name in self.inherited and self.inherited[name] != json.loads(json.dumps(value))
        is_default = name in FIELDS and value == FIELDS[name].default
        return FLAG if is_edited else self.origins.get(name, "default" if is_default else FLAG)

    @property
    def tuning(self) -> str:
        """`TUNED`, `OTHER_SIZE` or `UNTUNED`: whether tuning chose this run's settings."""
        now = self.settings() | {"data": self.data}
        changed = {name for name, value in self.tuned_for.items() if now.get(name) != value}
        if not self.tuned_for or changed - {*SIZES}:
            return UNTUNED
        return OTHER_SIZE if changed else TUNED

    def with_settings(self, changes: dict[str, Any], origin: str = "flag") -> "Config":
        """A copy with changes spelled as in `settings`, which count as the user's."""
        options = {k.removeprefix(OPTION): v for k, v in changes.items() if k.startswith(OPTION)}
        return dataclasses.replace(
            self,
            **{k: v for k, v in changes.items() if not k.startswith(OPTION)},
            options={**self.options, **options},
            inherited={k: v for k, v in self.inherited.items() if k not in changes},
            origins=self.origins | dict.fromkeys(changes, origin),
        )

    def with_settings_of(
        self, other: "Config", names: Collection[str], origin: str = "stored"
    ) -> "Config":
        """A copy with these settings as `other` has them. An option that it lacks is unset."""
        theirs = other.settings()
        changed = self.with_settings(
            {name: theirs[name] for name in names if name in theirs}, origin
        )
        unset = {name.removeprefix(OPTION) for name in names if name not in theirs}
        options = {name: value for name, value in changed.options.items() if name not in unset}
        return dataclasses.replace(changed, options=options)

    def with_defaults(self, changes: dict[str, Any], origin: str) -> "Config":
        """A copy with those of the changes that the user has not settled, as a recipe's."""
        given, now = self.given(), self.settings()
        taken = {k: v for k, v in changes.items() if k not in given and v != now.get(k)}
        return dataclasses.replace(
            self.with_settings(taken, origin), inherited=self.inherited | taken
        )

    @property
    def plans_memory(self) -> bool:
        """Whether the trainer is free to choose `micro_batch` and `remat`."""
        refused = bool(self.inherited) and "remat" not in self.inherited
        return not (self.micro_batch or self.remat or refused)

    def total_steps(self, train_size: int) -> int:
        return self.steps or math.ceil(self.epochs * train_size / self.batch_size)


FIELDS = {field.name: field for field in dataclasses.fields(Config) if field.compare}
OPTION, FLAG, CODE = "options.", "flag", "mixer_code"
TUNED, OTHER_SIZE, UNTUNED = "tuned", "tuned at another size", "not tuned"
# What tuning chose holds for the data and the sizes that it was chosen on.
SIZES = (
    *(f.name for f in dataclasses.fields(DataConfig) if f.name not in ("data_dir", "split_apart")),
    *("width", "depth", "mlp_ratio", "mlp_extra", "parameters", "batch_size", "steps", "epochs"),
)
OF_THE_BLOCKS = (
    *(
        "width",
        "depth",
        "mlp_ratio",
        "mlp_extra",
        "parameters",
        "gate",
        "residual",
        "pool",
        "dtype",
    ),
    *(
        "norm",
        "post_norm",
        "dropout",
        "tie_dropout",
        "position_scale",
        "positions",
        "position_factor",
    ),
)


def flat_settings(values: dict[str, Any]) -> dict[str, Any]:
    options = {OPTION + name: value for name, value in values.get("options", {}).items()}
    return {name: value for name, value in values.items() if name != "options"} | options


def spelled(settings: dict[str, Any]) -> str:
    return " ".join(f"{name.removeprefix(OPTION)}={value}" for name, value in settings.items())


def unknown_name(kind: str, name: str, valid: list[str], prefix: str = "") -> UsageError:
    close = difflib.get_close_matches(name, valid, n=1)
    hint = f" Did you mean {prefix}{close[0]}?" if close else ""
    return UsageError(
        f"Unknown {kind} {prefix}{name}.{hint} Choose from: {', '.join(sorted(valid))}."
    )


def _typed(field: dataclasses.Field[Any], value: Any) -> Any:
    """Checks a value against its field's default. No number in a config is negative."""
    wanted: Any = dict if field.name == "options" else type(field.default)
    if field.name == "period" and value != AUTO:
        if not str(value).isdecimal() or int(value) == 1 or int(value) > MAX_LENGTH:
            raise UsageError(f"period must be auto, 0 or from 2 to {MAX_LENGTH:,}, not {value!r}.")
        return int(value)
    if wanted is float and type(value) is int:
        value = float(value)
    if wanted is str and (isinstance(value, os.PathLike) or field.name.endswith("_column")):
        value = str(value)
    if type(value) is not wanted:
        raise UsageError(f"{field.name} must be of type {wanted.__name__}, not {value!r}.")
    if wanted in (int, float) and not 0 <= value < math.inf:
        raise UsageError(f"{field.name} must be finite and not negative, not {value}.")
    return value
