"""Mixers by name."""

import dataclasses
from numbers import Integral, Real
from typing import Any

import flax.linen as nn

from yb_jax.errors import UsageError, require_choice, require_whole
from yb_jax.layers.deltaproduct import DeltaProductMixer
from yb_jax.layers.fnet import FNetMixer
from yb_jax.layers.from_nnx import as_linen
from yb_jax.layers.gated_conv import GatedConvMixer
from yb_jax.layers.gated_deltanet import GatedDeltaNetMixer
from yb_jax.layers.kda import KDAMixer
from yb_jax.layers.lru import LRUMixer
from yb_jax.layers.mamba2 import Mamba2Mixer
from yb_jax.layers.mamba3 import Mamba3Mixer
from yb_jax.layers.multires import MultiresMixer
from yb_jax.layers.none import NoMixer
from yb_jax.layers.rg_lru import RGLRUMixer
from yb_jax.layers.s4d_lin import S4DLinMixer
from yb_jax.layers.s5 import S5Mixer
from yb_jax.layers.selective import SelectiveMixer
from yb_jax.layers.transformer import TransformerMixer
from yb_jax.layers.yb import YBMixer
from yb_jax.layers.yb_brickwall import YBBrickwallMixer
from yb_jax.layers.yb_causal import YBCausalMixer
from yb_jax.layers.yb_circuit import YBCircuitMixer
from yb_jax.layers.yb_dense import YBDenseMixer, YBLocalMixer
from yb_jax.layers.yb_directed import YBDirectedMixer
from yb_jax.layers.yb_frame import YBFrameMixer
from yb_jax.layers.yb_multiscale import YBMultiscaleMixer
from yb_jax.layers.yb_selective import YBSelectiveMixer
from yb_jax.layers.yb_tower import YBTowerMixer

MIXERS: dict[str, type[nn.Module]] = {
    "yb": YBMixer,
    "yb_tower": YBTowerMixer,
    "yb_multiscale": YBMultiscaleMixer,
    "yb_directed": YBDirectedMixer,
    "yb_causal": YBCausalMixer,
    "yb_selective": YBSelectiveMixer,
    "yb_circuit": YBCircuitMixer,
    "yb_frame": YBFrameMixer,
    "yb_dense": YBDenseMixer,
    "yb_local": YBLocalMixer,
    "yb_brickwall": YBBrickwallMixer,
    "s4d_lin": S4DLinMixer,
    "lru": LRUMixer,
    "transformer": TransformerMixer,
    "fnet": FNetMixer,
    "gated_deltanet": GatedDeltaNetMixer,
    "mamba2": Mamba2Mixer,
    "deltaproduct": DeltaProductMixer,
    "mamba3": Mamba3Mixer,
    "kda": KDAMixer,
    "rg_lru": RGLRUMixer,
    "s5": S5Mixer,
    "multires": MultiresMixer,
    "gated_conv": GatedConvMixer,
    "none": NoMixer,
}
_ACCEPTED: dict[type, Any] = {bool: bool, int: Integral, float: Real, tuple: tuple | list}


def make_mixer(name: str | type[nn.Module], /, **options: Any) -> Any:
    """Builds the Linen module `MIXERS[name]`, or a class of your own, with these options.

    >>> make_mixer("s4d_lin", causal=True).can_stream
    True
    """
    if isinstance(name := as_linen(name), type) and issubclass(name, nn.Module):
        return name(**checked_options(name.__name__, name, options))
    require_choice("mixer", name, MIXERS)
    assert isinstance(name, str)
    return MIXERS[name](**checked_options(name, MIXERS[name], options))


def checked_options(name: str, mixer: type[nn.Module], options: dict[str, Any]) -> dict[str, Any]:
    """Checks options that may have come from a flag or a file, and makes them hashable."""
    defaults = option_defaults(mixer)
    for option, value in options.items():
        if option not in ("name", "parent") and not _is_fixed(mixer, option):
            require_choice(f"{name} option", option, defaults)
            _require_like_default(f"{name}'s {option}", mixer, option, value)
    return {k: tuple(v) if isinstance(v, list) else v for k, v in options.items()}


def _require_like_default(label: str, mixer: Any, option: str, value: Any) -> None:
    """A user's own module may give any meaning to None, or to a negative number."""
    field, is_ours = mixer.__dataclass_fields__[option], mixer.__module__.startswith("yb_jax.")
    if value is None and (field.default is None or not is_ours):
        return
    like = {int | None: 4, bool | None: True}.get(field.type, field.default)
    if not isinstance(value, _ACCEPTED.get(type(like), object)):
        raise UsageError(f"{label} takes a value like {like!r}, not {value!r}.")
    if is_ours and type(like) is str and not isinstance(value, str):
        raise UsageError(f"{label} takes a word like {like!r}, not {value!r}.")
    if is_ours and type(like) is int:
        require_whole(0, **{label: value})
    if is_ours and option == "kernel_init" and not callable(value):
        raise UsageError(f"{label} takes an initialiser, as in Flax, not {value!r}.")
    if is_ours and option == "param_dtype":
        floats = ("float", "float16", "bfloat16", "float32", "float64")
        require_choice(label, getattr(value, "__name__", str(value)), floats)


def option_defaults(mixer: type[nn.Module]) -> dict[str, Any]:
    """A mixer class's options, with the defaults that the trainer gives them."""
    fields = (field for field in dataclasses.fields(mixer) if field.name not in ("name", "parent"))
    found = {field.name: field.default for field in fields if not _is_fixed(mixer, field.name)}
    return found | direction_for(mixer)


def direction_for(mixer: Any) -> dict[str, Any]:
    """What the trainer and `verify` tell a mixer that requires `causal`, unless told otherwise."""
    requires = issubclass(mixer, SelectiveMixer) and getattr(mixer, "causal", True) is None
    return {"causal": False} if requires else {}


def _is_fixed(mixer: Any, option: str) -> bool:
    field = mixer.__dataclass_fields__.get(option)
    return bool(field and field.metadata.get("fixed"))
