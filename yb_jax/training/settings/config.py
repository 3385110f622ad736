"""Everything that defines a run. Each field is also a flag and a key in a recipe."""

import dataclasses
import difflib
import functools
import json
import math
from collections.abc import Collection
from typing import Any

from yb_jax.data.config import MAX_LENGTH, DataConfig, Role, setting
from yb_jax.errors import UsageError
from yb_jax.training.settings import own_code
from yb_jax.training.settings.mixers import MixerSpec, pinned_sources
from yb_jax.training.settings.parts import ModelConfig, OptimizerConfig, RuntimeConfig


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config(RuntimeConfig, OptimizerConfig, ModelConfig, DataConfig):
    """A resolved run. Build one with `make_config`; `yb-jax train --help` explains each field."""

    task: str = setting("", "A task's name, or a recipe file.", role=Role.NAME)
    preset: str = setting("quick", "One of the recipe's, such as quick or paper.", role=Role.NAME)
    seed: int = setting(0, "Seeds the parameters, the examples' order and dropout.", role=Role.NAME)
    trial: bool = setting(False, "Score on validation data alone, never on test.", role=Role.NAME)
    longest: int = setting(0, "Rank by longer sequences, and stream up to this length; 0 not to.")
    init_from: str = setting("", "A finished run, whose weights and preprocessing to start from.")

    # What `make_config` took from recipes and defaults, spelled as in `settings`. Where a stored
    # run differs in one of these, the recipe has changed and the stored run's value is used.
    inherited: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)
    origins: dict[str, str] = dataclasses.field(default_factory=dict, compare=False, repr=False)
    # What tuning chose for this mixer, with the `SIZES` at which it did.
    tuned_for: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.seed >= 2**31 or self.longest > MAX_LENGTH:
            raise UsageError(f"seed must be below {2**31}, and longest at most {MAX_LENGTH:,}.")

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
        return json.loads(json.dumps({k: getattr(self, k) for k in FIELDS if k not in FREE}))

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


def with_role(role: Role) -> tuple[str, ...]:
    return tuple(name for name, field in FIELDS.items() if role in field.metadata["role"])


FREE = with_role(Role.FREE)
SIZES = (
    *(f.name for f in dataclasses.fields(DataConfig) if f.name not in ("data_dir", "split_apart")),
    *with_role(Role.SIZE),
)


def flat_settings(values: dict[str, Any]) -> dict[str, Any]:
    options = {OPTION + name: value for name, value in values.get("options", {}).items()}
    return {name: value for name, value in values.items() if name != "options"} | options


def format_settings(settings: dict[str, Any]) -> str:
    return " ".join(f"{name.removeprefix(OPTION)}={value}" for name, value in settings.items())


def unknown_name(kind: str, name: str, valid: list[str], prefix: str = "") -> UsageError:
    close = difflib.get_close_matches(name, valid, n=1)
    hint = f" Did you mean {prefix}{close[0]}?" if close else ""
    return UsageError(
        f"Unknown {kind} {prefix}{name}.{hint} Choose from: {', '.join(sorted(valid))}."
    )
