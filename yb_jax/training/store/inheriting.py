"""`--init_from`: a new run that starts as a finished one ended. That one is only ever read."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from flax import traverse_util

from yb_jax.console import log_once
from yb_jax.data import Dataset, Preprocessing
from yb_jax.data.config import Role
from yb_jax.data.own.names import listing, plain
from yb_jax.data.source import Layout
from yb_jax.errors import UsageError
from yb_jax.layers import MultiresMixer, YBTowerMixer
from yb_jax.models.block import unbound
from yb_jax.training.objectives import name_of_objective
from yb_jax.training.settings.config import OPTION, Config, with_role
from yb_jax.training.settings.mixers import short_name
from yb_jax.training.settings.model import build_model, count_parameters
from yb_jax.training.settings.parts import AUTO
from yb_jax.training.store.workdir import holds_a_run, read_info, read_variables

_FIXED = with_role(Role.WEIGHTS)


def inheriting(config: Config) -> Config:
    """`config` with the model of the run that it starts from, and a length that it fits."""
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
    usual += ["mask_padding", "pool"]
    if not {"length", "window"} & {*given}:
        usual += ["window"] if config.source == "file" else []
        usual += ["length"] if config.source != "file" or _is_tied_to_length(old, layout) else []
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


def _is_tied_to_length(config: Config, layout: Layout) -> bool:
    if config.permutation != "none" or (config.positions == "table" and config.position_scale):
        return True
    model = build_model(config, layout)
    longer = dataclasses.replace(layout, length=2 * layout.length)
    return count_parameters(model, layout) != count_parameters(model, longer)


def prepared(config: Config, dataset: Dataset, workdir: Path) -> Dataset:
    """With that run's statistics of the inputs, which its weights need, and the new targets'."""
    old, new = read_info(Path(config.init_from)).preprocessing, dataset.preprocessing
    for what, before, now in zip(_INPUT_FACTS, _inputs(old), _inputs(new), strict=True):
        if before != now:
            raise UsageError(
                f"{config.init_from} was trained on other inputs ({what}: {before} there, {now}"
                " now). Give data like that, or drop --init_from."
            )
    if holds_a_run(workdir):
        return dataset.prepared_by(read_info(workdir).preprocessing)
    _require_same_columns(config, old.layout, new.layout)
    return dataset.prepared_by(
        dataclasses.replace(old, layout=new.layout, mask_padding=new.mask_padding)
    )


def _require_same_columns(config: Config, old: Layout, new: Layout) -> None:
    """Each channel has its own weights. Other names pass only where the user lists them."""
    if old.kind == "text" or not (old.columns.get("header") and new.columns.get("header")):
        return
    before, now = ([*map(plain, layout.columns["inputs"])] for layout in (old, new))
    moved = any(a != b and b in before for a, b in zip(before, now, strict=False))
    first, second = ([re.sub(r"\d+$", "", n) for n in x[: old.channels]] for x in (before, now))
    is_renamed = old.channels > 1 and first != second and not config.text_column
    if is_renamed or (moved and (old.channels > 1 or sorted(before) == sorted(now))):
        raise UsageError(
            f"{config.init_from} was trained on other inputs (order of columns: {listing(before)}"
            f" there, {listing(now)} now). List the new ones in that order with --text_column."
        )


def first_variables(config: Config, layout: Layout, fresh: Any) -> Any:
    """`fresh` with that run's values, but for the head if the labels differ."""
    folder = Path(config.init_from)
    keeps_head = _keeps_head(read_info(folder).preprocessing.layout, layout)
    if not keeps_head:
        log_once(f"The labels are not those of {folder}, so the head starts afresh.")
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


_INPUT_FACTS = ("kind", "channels", "sample rate", "permuted length")


def _inputs(how: Preprocessing) -> tuple[Any, ...]:
    layout = how.layout
    return layout.kind, layout.channels, layout.columns.get("sample_rate"), len(how.permutation)


def _keeps_head(old: Layout, new: Layout) -> bool:
    first, second = ((name_of_objective(x), x.label_names, x.num_classes) for x in (old, new))
    return first == second
