"""A user's mixer class, held to the code that a run was planned or trained with."""

import ast
import contextlib
import hashlib
import importlib
import importlib.util
import inspect
import itertools
import os
import re
import sys
import textwrap
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn

from yb_jax.errors import UsageError
from yb_jax.layers.from_nnx import is_nnx
from yb_jax.training.settings.own_imports import Helper, helpers, imported_by


class Code(NamedTuple):
    """The source of one mixer.

    Attributes:
        source: `MODULE:CLASS` or `/FILE.py:CLASS`.
        text: the whole file that defines the class. For a class that `is_live`, as in a notebook,
            its methods with the functions and constants that they use. Empty for one of ours.
        helpers: the user's own modules that it imports.
    """

    source: str
    text: str
    is_live: bool = False
    helpers: tuple[Helper, ...] = ()

    @property
    def fingerprint(self) -> str:
        """Of its own text, and after a point of its helpers'. Comments and layout do not count."""
        groups = [self.text], [helper.text for helper in self.helpers]
        plain = ("".join(ast.unparse(ast.parse(text)) for text in texts) for texts in groups)
        with _blamed_on(self.source.rpartition(":")[0]):
            return ".".join(hashlib.sha256(t.encode()).hexdigest()[:12] for t in plain if t)

    @property
    def file_name(self) -> str:
        """Of its copy."""
        return self.source.rpartition(":")[2] + (".txt" if self.is_live else ".py")


def has_fingerprint(present: str, stored: str) -> bool:
    """For a mixer or a hybrid. One that was stored without its helpers' is held to its own text."""
    pairs = itertools.zip_longest(present.split("+"), stored.split("+"), fillvalue="")
    return all(old in (new, new.partition(".")[0]) for new, old in pairs)


class Loaded(NamedTuple):
    module: type[nn.Module]
    code: Code


_loaded: dict[tuple[str, str], Loaded] = {}  # By source and fingerprint.
_received: dict[tuple[str, str], Code] = {}  # Likewise, from the process that planned a run.
_given: dict[str, type[nn.Module]] = {}  # Classes that no import would find.
_imported: dict[str, str] = {}  # By module, the text that it was last run with.


def source_of(mixer: type) -> str:
    """The name by which `load` finds this class."""
    source = f"{mixer.__module__}:{mixer.__name__}"
    if getattr(sys.modules.get(mixer.__module__), mixer.__name__, None) is not mixer:
        _given[source] = mixer
    else:
        _given.pop(source, None)
    return source


def known(versions: list[tuple[str, str]]) -> list[Code]:
    """Of these sources with their fingerprints, those that have been loaded here."""
    return [_loaded[version].code for version in versions if version in _loaded]


def receive(code: Code) -> None:
    """Makes this version available here, whatever its file holds by now."""
    _received[code.source, code.fingerprint] = code


def load(source: str, fingerprint: str = "") -> Loaded:
    """The class with this fingerprint, or without one as it is now."""
    if fingerprint and (found := _loaded.get((source, fingerprint))):
        return found
    try:
        return load_present(source, fingerprint)
    except UsageError:
        if (code := _received.get((source, fingerprint))) is None or code.is_live:
            raise
        if _code(source, code.text, source.rpartition(":")[0]).fingerprint != code.fingerprint:
            raise
        return _from_text(code)


def load_present(source: str, fingerprint: str = "") -> Loaded:
    """The class as it is now. A file without the fingerprint is refused before it is run."""
    where, _, name = source.rpartition(":")

    def checked(code: Code) -> Code:
        if fingerprint and not has_fingerprint(code.fingerprint, fingerprint):
            raise UsageError(f"The code of {source} has changed since the run began.")
        return code

    if where.endswith(".py"):
        if not os.path.isfile(where):
            raise UsageError(f"The mixer's file {where} does not exist. Correct its path.")
        return _from_text(checked(_code(source, _text_of(where), where)))
    mixer = _given.get(source) or _class_in(_import(where), where, name)
    home = sys.modules.get(mixer.__module__)
    path = getattr(getattr(home, "__spec__", None), "origin", None) or ""
    if mixer.__module__.startswith("yb_jax."):
        return Loaded(mixer, Code(source, ""))
    if source in _given or mixer.__module__ == "__main__" or not path.endswith(".py"):
        text, used = _live_text(mixer)
        code = checked(Code(source, text, True, helpers(used)))
    else:
        code = checked(_code(source, _text_of(path), path, home))
        if _forget_edited(code) | (_imported.setdefault(mixer.__module__, code.text) != code.text):
            _run(code.text, path, home)
            _imported[mixer.__module__] = code.text
        mixer = getattr(home, mixer.__name__, mixer)
    _loaded[source, code.fingerprint] = found = Loaded(mixer, code)
    return found


def lies_in(source: str, folder: Path) -> bool:
    """Whether loading it would run a file of this folder. This runs none."""
    where = source.rpartition(":")[0]
    if not where.endswith(".py"):
        try:
            spec = importlib.util.find_spec(where.partition(".")[0])
        except (ImportError, ValueError):
            return False
        package = spec and next(iter(spec.submodule_search_locations or ()), "")
        where = package or (spec.origin if spec and spec.has_location else "") or ""
    return bool(where) and Path(where).expanduser().resolve().is_relative_to(folder.resolve())


def _from_text(code: Code) -> Loaded:
    if (key := (code.source, code.fingerprint)) not in _loaded:
        where, _, name = code.source.rpartition(":")
        module = types.ModuleType(f"_own_mixer_{Path(where).stem}_{code.fingerprint}")
        module.__file__, sys.modules[module.__name__] = where, module
        _forget_edited(code)
        folder = [os.path.dirname(where)] if code.helpers else []
        sys.path[:] = [*folder, *(place for place in sys.path if place not in folder)]
        _run(code.text, where, module)
        _loaded[key] = Loaded(_class_in(module, where, name), code)
    return _loaded[key]


def _code(source: str, text: str, path: str, home: Any = None) -> Code:
    with _blamed_on(path):
        names = imported_by(text, getattr(home, "__package__", "") or "")
        found = helpers(names, os.path.dirname(path) if home is None else "")
    return Code(
        source, text, False, tuple(h for h in found if sys.modules.get(h.name, 0) is not home)
    )


def _forget_edited(code: Code) -> bool:
    """Whether a helper has changed since this process ran it. All are then imported anew."""
    edited = [h for h in code.helpers if _imported.setdefault(h.name, h.text) != h.text]
    for helper in code.helpers if edited else ():
        _imported[helper.name] = helper.text
        sys.modules.pop(helper.name, None)
    importlib.invalidate_caches()
    return bool(edited)


def _text_of(path: str) -> str:
    with _blamed_on(path):
        return importlib.util.decode_source(Path(path).read_bytes())


def _run(text: str, path: str, module: Any) -> None:
    with _blamed_on(path):
        exec(compile(text, path, "exec"), vars(module))


def _import(where: str) -> Any:
    with _blamed_on(where):
        try:
            return importlib.import_module(where)
        except (ImportError, ValueError, TypeError) as error:
            raise UsageError(
                f"Cannot import {where!r}: {error}. Use FILE.py:CLASS for a file."
            ) from None


def _class_in(module: Any, where: str, name: str) -> type[nn.Module]:
    found = getattr(module, name, None)
    if not (isinstance(found, type) and (issubclass(found, nn.Module) or is_nnx(found))):
        raise UsageError(f"{where} has no Flax module called {name!r}.")
    return found


@contextlib.contextmanager
def _blamed_on(where: str) -> Iterator[None]:
    """Whatever goes wrong in the user's file is bad input, and is told in one line."""
    try:
        yield
    except UsageError:
        raise
    except Exception as error:
        own = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == where]
        line = getattr(error, "lineno", None) or next(reversed(own), None)
        cause = f"{type(error).__name__}: {getattr(error, 'msg', error)}"
        place = f"{where}, line {line}" if line else where
        raise UsageError(f"{place}: {cause}. Mend it.") from None


def _live_text(mixer: type) -> tuple[str, list[str]]:
    """And the modules that it uses. Memory decides, since a notebook's helpers are in any cell."""
    seen, modules = set[int](), list[Any]()

    methods = ("__call__", "__init__") if is_nnx(mixer) else ("__call__",)

    def lines(name: str, value: Any) -> Iterator[str]:
        value = getattr(value, "wrapped", value)  # Flax wraps a property.
        value = getattr(value, "fget", value)
        if (home := getattr(value, "__module__", None)) != mixer.__module__:
            modules.append(value.__name__ if inspect.ismodule(value) else home)
            with contextlib.suppress(ValueError, SyntaxError):
                yield f"{name} = {ast.literal_eval(repr(value))!r}"
        elif id(value) not in seen:
            seen.add(id(value))
            if isinstance(value, type):
                bases = {base.__name__: base for base in value.__bases__}
                yield f"class {value.__name__}({', '.join(bases)}): ..."
                own = vars(value).items()
                used = bases | {k: v for k, v in own if k[:2] != "__" or k in methods}
            elif inspect.isfunction(function := inspect.unwrap(value)):
                yield _function_text(function)
                names = _names_in(function.__code__)
                used = {k: function.__globals__[k] for k in names if k in function.__globals__}
                used |= inspect.getclosurevars(function).nonlocals
            else:
                used = {}
            for inner in used.items():
                yield from lines(*inner)

    return "\n".join(lines(mixer.__name__, mixer)) + "\n", list(filter(None, modules))


def _function_text(function: Any) -> str:
    """Its source; or its bytecode, since Python's own prompt keeps no source."""

    def plain(part: Any) -> Any:
        """Without addresses or a set's order, which differ between processes."""
        if isinstance(part, types.CodeType):
            return part.co_code, part.co_names, *map(plain, part.co_consts)
        if isinstance(part, frozenset):
            return sorted(map(repr, part))
        return re.sub(r" at 0x\w+", "", repr(part))

    try:
        body = textwrap.indent(inspect.getsource(function), " ")
        return ast.unparse(ast.parse(f"if True:\n{body}").body[0].body)  # type: ignore[attr-defined]
    except (OSError, SyntaxError):
        return repr(repr([plain(function.__code__), plain(function.__defaults__)]))


def _names_in(code: types.CodeType) -> list[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return [*code.co_names, *(name for names in inner for name in names)]
