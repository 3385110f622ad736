"""From a mixer's name to its class: one of the library's, or the user's own."""

import functools
import importlib
import importlib.util
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flax.linen as nn

from yb_jax.errors import UsageError, require_choice
from yb_jax.layers.registry import MIXERS, checked_options


def resolve_mixer(spec: str) -> str:
    """Makes the path in `FILE.py:CLASS` absolute, so that the run loads from anywhere."""
    file, _, name = spec.rpartition(":")
    return f"{os.path.abspath(Path(file).expanduser())}:{name}" if file.endswith(".py") else spec


def short_name(spec: str) -> str:
    return spec.rpartition(":")[2]


def mixer_factory(spec: str, options: dict[str, Any]) -> Callable[..., nn.Module]:
    mixer = mixer_class(spec)
    return functools.partial(mixer, **checked_options(short_name(spec), mixer, options))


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
