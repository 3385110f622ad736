"""`--init_from`: a new run that starts as a finished one ended. That one is only ever read."""

import dataclasses
from pathlib import Path
from typing import Any

from flax import traverse_util

from yb_jax.console import remark
from yb_jax.data import Dataset, Preprocessing
from yb_jax.data.source import Layout
from yb_jax.errors import UsageError
from yb_jax.layers import MultiresMixer, YBTowerMixer
from yb_jax.models.block import unbound
from yb_jax.training.objectives import name_of_objective
from yb_jax.training.settings.config import AUTO, OPTION, Config
from yb_jax.training.settings.mixers import short_name
from yb_jax.training.settings.model import build_model
from yb_jax.training.store.workdir import read_info, read_variables

# The weights, or the statistics of the inputs, hold only with these as they were.
_FIXED = (
    *("width", "depth", "mlp_ratio", "mlp_extra", "parameters", "gate", "norm", "post_norm"),
    *("position_scale", "positions", "differences", "standardize", "permutation", "features"),
    *("residual", "period"),
)


def inheriting(config: Config) -> Config:
    """`config` with the model of the run that it starts from, and by default its length."""
    info = read_info(Path(config.init_from))
    old, layout = info.config, info.preprocessing.layout
    if short_name(old.mixer) != short_name(config.mixer):
        raise UsageError(f"{config.init_from} trained {short_name(old.mixer)}. Drop --mixer.")
    hidden = build_model(old, layout).mlp_width or old.mlp_ratio * old.width
    extra = hidden - old.mlp_ratio * old.width
    sized: dict[str, Any] = {"parameters": 0, "mlp_extra": extra} if extra >= 0 else {}
    old = dataclasses.replace(old, length=0 if old.window else layout.length, **sized)
    old = old.with_settings(_scales(old, layout.length))
    theirs, ours, given = old.settings(), config.settings(), config.given()
    for name in (
        name for name in _FIXED if name in given and ours[name] not in (theirs[name], AUTO)
    ):
        raise UsageError(f"{config.init_from} has {name}={theirs[name]!r}. Drop --{name}.")
    usual = [name for name in {**theirs, **ours} if name.startswith(OPTION)]
    usual += ["mask_padding", "pool"] + ["length", "window"] * (not {"length", "window"} & {*given})
    usual = [name for name in usual if name != "window" or config.source == "file"]
    names = [*_FIXED, *(name for name in usual if name not in given)]
    return config.with_settings_of(old, names, "the run that it starts from")


def _scales(config: Config, length: int) -> dict[str, Any]:
    """The options that the length decided, and that its weights need at any other."""
    found: dict[str, Any] = {}
    for part in config.spec.told(config.period).parts:
        if isinstance(mixer := unbound(part), YBTowerMixer):
            found[f"{part.name}.hops"] = list(mixer.hops_at(length))
        elif isinstance(mixer, MultiresMixer):
            found[f"{part.name}.num_levels"] = mixer.levels_at(length)
    return {OPTION + name: value for name, value in config.spec.share_of(found).items()}


def as_that_run_prepares(config: Config, dataset: Dataset) -> Dataset:
    old, new = read_info(Path(config.init_from)).preprocessing, dataset.preprocessing
    for what, before, now in zip(_INPUT_FACTS, _inputs(old, new), _inputs(new, old), strict=True):
        if before != now:
            raise UsageError(
                f"{config.init_from} was trained on other inputs ({what}: {before} there, {now}"
                " now). Give data like that, or drop --init_from."
            )
    layout = new.layout
    if _keeps_head(old.layout, layout):
        scaling = {"target_mean": old.layout.target_mean, "target_scale": old.layout.target_scale}
        layout = dataclasses.replace(layout, **scaling)  # type: ignore[arg-type]
    return dataset.prepared_by(
        dataclasses.replace(old, layout=layout, mask_padding=new.mask_padding)
    )


def first_variables(config: Config, layout: Layout, fresh: Any) -> Any:
    """`fresh` with that run's values, but for the head if the labels differ."""
    folder = Path(config.init_from)
    keeps_head = _keeps_head(read_info(folder).preprocessing.layout, layout)
    if not keeps_head:
        remark(f"The labels are not those of {folder}, so the head starts afresh.")
    stored, found = traverse_util.flatten_dict(read_variables(folder)), {}
    for path, value in traverse_util.flatten_dict(fresh).items():
        old = value if path[1] == "head" and not keeps_head else stored.get(path)
        if old is not None and path[-1] == "embedding":
            old = old[: value.shape[0]]  # The new data may lack the last tokens.
        if old is None or old.shape != value.shape:
            raise UsageError(
                f"The weights of {folder} do not fit this model, at {'/'.join(path[1:])}. Keep its"
                " options, its length and its vocabulary."
            )
        found[path] = old
    return traverse_util.unflatten_dict(found)


_INPUT_FACTS = ("kind", "channels", "sample rate", "permuted length", "order of columns")


def _inputs(one: Preprocessing, other: Preprocessing) -> tuple[Any, ...]:
    layout, names = one.layout, one.layout.columns.get("inputs", [])
    are_alike = sorted(names) == sorted(other.layout.columns.get("inputs", []))
    rate, order = layout.columns.get("sample_rate"), names[:12] if are_alike else []
    return layout.kind, layout.channels, rate, len(one.permutation), order


def _keeps_head(old: Layout, new: Layout) -> bool:
    first, second = ((name_of_objective(x), x.label_names, x.num_classes) for x in (old, new))
    return first == second
