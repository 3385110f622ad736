"""The user's own modules that a mixer's code imports, found without running any."""

import ast
import contextlib
import importlib.util
import site
import sysconfig
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import NamedTuple

_LIBRARIES = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


class Helper(NamedTuple):
    """A module by its name, with the place of its copy."""

    name: str
    file_name: str
    text: str


def imported_by(text: str, package: str = "") -> Iterator[str]:
    """Every name that may be a module."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def helpers(names: Iterable[str], folder: str = "") -> tuple[Helper, ...]:
    """Those modules, their packages and all that they import. `folder` is searched first."""
    found: dict[str, Helper] = {}
    waiting = list(names)
    while waiting:
        for spec in _specs(waiting.pop(), folder):
            if spec.name not in found and (origin := spec.origin or "").endswith(".py"):
                text = importlib.util.decode_source(Path(origin).read_bytes())
                ending = "/__init__.py" if spec.submodule_search_locations else ".py"
                found[spec.name] = Helper(spec.name, spec.name.replace(".", "/") + ending, text)
                waiting += imported_by(text, spec.parent or "")
    return tuple(sorted(found.values()))


def _specs(name: str, folder: str) -> Iterator[ModuleSpec]:
    """Of each package on the way to it, unless it belongs to a library."""
    top, *rest = name.split(".")
    spec = PathFinder.find_spec(top, [folder]) if folder else None
    if not (spec and spec.origin):
        with contextlib.suppress(ValueError):
            spec = importlib.util.find_spec(top) or spec
    if top in ("yb_jax", "jax", "flax") or not spec or (spec.origin or "").startswith(_LIBRARIES):
        return
    yield spec
    for part in rest:
        places = list(spec.submodule_search_locations or ())
        if not (spec := PathFinder.find_spec(f"{spec.name}.{part}", places)):
            return
        yield spec
