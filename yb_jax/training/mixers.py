"""From a mixer's name to its class: one of the library's, or the user's own."""

import functools
import importlib
import importlib.util
import os
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn

from yb_jax.errors import UsageError, require_choice
from yb_jax.layers.registry import MIXERS, checked_options, option_defaults


def parts_of(spec: str) -> list[str]:
    """The mixers of a hybrid `A+B`, or the one mixer. A file's path may hold a `+` too."""
    parts, rest = [], spec
    while "+" in rest:
        first = re.match(r"(.*?\.py:\w+)(?:\+|$)", rest)
        is_file = first and os.path.isfile(os.path.expanduser(first[1].rpartition(":")[0]))
        part = first[1] if first and (is_file or rest.startswith("/")) else rest.partition("+")[0]
        if part == rest:
            break
        parts.append(part)
        rest = rest[len(part) + 1 :]
    return [*parts, rest]


def resolve_mixer(spec: str) -> str:
    """Makes the path in `FILE.py:CLASS` absolute, so that the run loads from anywhere."""

    def resolve(part: str) -> str:
        file, _, name = part.rpartition(":")
        is_file = file.endswith(".py")
        return f"{os.path.abspath(Path(file).expanduser())}:{name}" if is_file else part

    return "+".join(map(resolve, parts_of(spec)))


def short_name(spec: str) -> str:
    return "+".join(part.rpartition(":")[2] for part in parts_of(spec))


def options_of(spec: str) -> dict[str, Any]:
    """The options that a mixer takes, with their defaults. A hybrid's are `PART.NAME`."""
    parts = parts_of(spec)
    if len(parts) == 1:
        return option_defaults(mixer_class(spec))
    return {f"{short_name(p)}.{k}": v for p in parts for k, v in options_of(p).items()}


def option_names(spec: str, key: str) -> list[str]:
    """The names in `options_of(spec)` that `NAME` or `MIXER.NAME` refers to, if any."""
    owner, _, option = key.rpartition(".")
    parts = [short_name(part) for part in parts_of(spec)]
    owners = [part for part in parts if owner in ("", part, short_name(spec))]
    names = [f"{part}.{option}" if len(parts) > 1 else option for part in owners]
    return [name for name in dict.fromkeys(names) if name in options_of(spec)]


def routed(spec: str, options: dict[str, Any]) -> dict[str, Any]:
    """Those of `options` that this mixer takes, by its own names. The more specific key wins."""
    ordered = sorted(options, key=lambda key: "." in key)
    return {name: options[key] for key in ordered for name in option_names(spec, key)}


def require_options(specs: Sequence[str], keys: Iterable[str]) -> None:
    """Refuses an option that none of these mixers takes."""
    for key in keys:
        owner, _, option = key.rpartition(".")
        names = {short_name(name): name for spec in specs for name in (spec, *parts_of(spec))}
        if owner:
            require_choice("mixer in an option", owner, names)
        owners = [names[owner]] if owner else specs
        valid = {name.rpartition(".")[2] for spec in owners for name in options_of(spec)}
        kind = f"{short_name(owners[0])} option" if len(owners) == 1 else "option"
        require_choice(kind, option, sorted(valid))


def mixer_factories(spec: str, options: dict[str, Any]) -> tuple[Callable[..., nn.Module], ...]:
    """For each part of the mixer, what builds it with its options."""
    require_options([spec], options)
    own, factories = routed(spec, options), []
    for part in parts_of(spec):
        mixer = mixer_class(part)
        checked = checked_options(short_name(part), mixer, routed(part, own))
        factories.append(functools.partial(mixer, **checked))
    return tuple(factories)


def mixer_class(spec: str) -> type[nn.Module]:
    if ":" not in spec:
        require_choice("mixer", spec, MIXERS)
        return MIXERS[spec]
    where, _, name = spec.rpartition(":")
    found = getattr(_import(where), name, None)
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise UsageError(f"{where} has no Flax Linen module called {name!r}.")
    return found


@functools.cache
def _import(where: str) -> Any:
    if not where.endswith(".py"):
        try:
            return importlib.import_module(where)
        except (ImportError, ValueError, TypeError) as error:
            raise UsageError(
                f"Cannot import {where!r}: {error}. Use FILE.py:CLASS for a file."
            ) from None
    spec = importlib.util.spec_from_file_location(f"_own_mixer_{Path(where).stem}", where)
    if not Path(where).is_file() or spec is None or spec.loader is None:
        raise UsageError(f"The mixer's file {where} does not exist. Give its path in --mixer.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
