"""A mixer with its options, as one value: the library's, the user's own, or a hybrid of them."""

import dataclasses
import itertools
import os
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn

from yb_jax.errors import UsageError, require_choice
from yb_jax.layers.from_nnx import as_linen
from yb_jax.layers.kernel import KernelMixer
from yb_jax.layers.registry import MIXERS, checked_options, direction_for, option_defaults
from yb_jax.training.settings import own_code

LINEAR = "linear"  # A control that is a whole model, and no token mixer.


class _NoBlocks(nn.Module):
    """Stands where a mixer would, in the settings of `linear`."""

    def __call__(self, x: Any, mask: Any = None) -> Any:
        return x


@dataclasses.dataclass(frozen=True)
class Part:
    """One mixer class with its options. Calling it builds the module, as a `Block` does."""

    source: str  # A name in `MIXERS`, `MODULE:CLASS` or `/FILE.py:CLASS`.
    module: type[nn.Module]
    options: tuple[tuple[str, Any], ...] = ()
    code: own_code.Code | None = None  # Of the user's own.

    @property
    def name(self) -> str:
        return self.source.rpartition(":")[2]

    def __hash__(self) -> int:
        return hash((self.source, self.module))  # An option of the user's may be a table.

    def __call__(self, **placement: Any) -> nn.Module:
        return self.module(**direction_for(self.module) | dict(self.options), **placement)


@dataclasses.dataclass(frozen=True)
class MixerSpec:
    """What `--mixer` and `--option` say. A hybrid `A+B` has several parts.

    >>> spec = MixerSpec.parse("yb+lru").with_options({"causal": True})
    >>> spec.name, spec.options
    ('yb+lru', {'lru.causal': True})
    """

    parts: tuple[Part, ...]

    @classmethod
    def parse(cls, mixer: Any, fingerprint: str = "") -> "MixerSpec":
        """From a name or a class. It loads the user's own, as it is now or with the fingerprint."""
        if isinstance(mixer, type):
            names = (name for name, module in MIXERS.items() if module is mixer)
            mixer = next(names, None) or own_code.source_of(mixer)
        if not isinstance(mixer, str):
            raise UsageError(f"A mixer is a name, FILE.py:CLASS or a class, and not {mixer!r}.")
        if mixer != LINEAR and LINEAR in sources_of(mixer):
            raise UsageError(f"{LINEAR} is a whole model, so it joins no hybrid. Drop it.")
        return cls(tuple(itertools.starmap(_part, pinned_sources(mixer, fingerprint))))

    @classmethod
    def with_variant(cls, mixer: Any) -> "MixerSpec":
        """`parse` for a row of a sweep, which may go on with options: `yb@num_basis=4`."""
        if not isinstance(mixer, str):
            return cls.parse(mixer)
        name, *assignments = re.split(r"@(?=[\w.]+=)", mixer)
        return cls.parse(name).with_options(parse_options(assignments))

    @property
    def codes(self) -> list[own_code.Code]:
        """Of the user's own parts, where it can be seen."""
        return [part.code for part in self.parts if part.code and part.code.text]

    @property
    def fingerprint(self) -> str:
        each = [part.code.fingerprint if part.code else "" for part in self.parts]
        return "+".join(each) if any(each) else ""

    def __str__(self) -> str:
        return "+".join(part.source for part in self.parts)

    @property
    def name(self) -> str:
        return "+".join(part.name for part in self.parts)

    @property
    def options(self) -> dict[str, Any]:
        """The options that are set. A hybrid's are named `PART.NAME`."""
        return {self._key(part, k): v for part in self.parts for k, v in part.options}

    @property
    def defaults(self) -> dict[str, Any]:
        """Every option that it takes, named likewise."""
        return {
            self._key(part, name): default
            for part in self.parts
            for name, default in option_defaults(part.module).items()
        }

    @property
    def uses_period(self) -> bool:
        return any(getattr(part.module, "uses_period", False) for part in self.parts)

    def told(self, period: Any) -> "MixerSpec":
        """A copy whose parts have this period, if they use one and have none of their own."""
        users = (part for part in self.parts if getattr(part.module, "uses_period", False))
        told = {self._key(part, "period"): period for part in users if period not in (0, "auto")}
        return self.with_options(told | self.options)

    def keys_for(self, option: str) -> list[str]:
        """Those of its options that `NAME` or `MIXER.NAME` refers to, if any."""
        owner, _, name = option.rpartition(".")
        keys = (
            self._key(part, name)
            for part in self.parts
            if owner in ("", part.name, self.name) and name in option_defaults(part.module)
        )
        return list(dict.fromkeys(keys))

    def share_of(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Those of `options` that it takes, by its own names. The more specific name wins."""
        ordered = sorted(options, key=lambda option: "." in option)
        found = {key: options[option] for option in ordered for key in self.keys_for(option)}
        foreign = {
            self._key(p, "backend")
            for p in self.parts
            if not _has_backend(p, found.get(self._key(p, "backend")))
        }
        return {key: value for key, value in found.items() if key not in foreign}

    def with_options(self, options: Mapping[str, Any]) -> "MixerSpec":
        """A copy with these options set too. Each must be one of its own."""
        require_options([self], options)
        merged = self.options | self.share_of(options)

        def updated(part: Part) -> Part:
            keys = {self._key(part, name): name for name in option_defaults(part.module)}
            own = {keys[key]: value for key, value in merged.items() if key in keys}
            checked = checked_options(part.name, part.module, own)
            return dataclasses.replace(part, options=tuple(sorted(checked.items())))

        return MixerSpec(tuple(map(updated, self.parts)))

    def preferring(self, **options: Any) -> "MixerSpec":
        """A copy with those of `options` that it takes, and that are not set already."""
        return self.with_options(self.share_of(options) | self.options)

    def _key(self, part: Part, option: str) -> str:
        return f"{part.name}.{option}" if len(self.parts) > 1 else option


def require_options(specs: Sequence[MixerSpec], options: Mapping[str, Any]) -> None:
    """Refuses an option that none of these mixers takes."""
    alone = (MixerSpec((part,)) for spec in specs for part in spec.parts)
    named = {spec.name: spec for spec in (*specs, *alone)}
    for option in options:
        owner, _, name = option.rpartition(".")
        if owner:
            require_choice("mixer in an option", owner, named)
        owners = [named[owner]] if owner else specs
        valid = {key.rpartition(".")[2] for spec in owners for key in spec.defaults}
        kind = f"{owners[0].name} option" if len(owners) == 1 else "option"
        require_choice(kind, name, sorted(valid))
        if not any(spec.share_of({option: options[option]}) for spec in specs):
            raise UsageError(f"No mixer here has the {name} {options[option]!r}. Drop that option.")


def parse_options(assignments: Iterable[str]) -> dict[str, Any]:
    """`NAME=VALUE` pairs, with values as in TOML, and anything else as a string."""
    result = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise UsageError(f"--option takes NAME=VALUE, not {assignment!r}.")
        try:
            value = text.lower() if text in ("True", "False") else text
            result[name] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            result[name] = text
    return result


def sources_of(text: str) -> list[str]:
    """The mixers of a hybrid `A+B`, or the one mixer. A file's path may hold a `+` too."""
    parts, rest = [], text
    while "+" in rest:
        first = re.match(r"(.*?\.py:\w+)(?:\+|$)", rest)
        is_file = first and os.path.isfile(os.path.expanduser(first[1].rpartition(":")[0]))
        part = first[1] if first and (is_file or rest.startswith("/")) else rest.partition("+")[0]
        if part == rest:
            break
        parts.append(part)
        rest = rest[len(part) + 1 :]
    return [*parts, rest]


def pinned_sources(text: str, fingerprint: str) -> list[tuple[str, str]]:
    """Each part's source, with a file's path made absolute, and its share of the fingerprint."""

    def absolute(source: str) -> str:
        where, _, name = source.rpartition(":")
        is_file = where.endswith(".py")
        return f"{os.path.abspath(Path(where).expanduser())}:{name}" if is_file else source

    shares = itertools.chain(fingerprint.split("+"), itertools.repeat(""))
    return list(zip(map(absolute, sources_of(text)), shares, strict=False))


def short_name(text: str) -> str:
    """`MixerSpec.name` without importing anything, as a report on a stranger's runs needs."""
    return "+".join(source.rpartition(":")[2] for source in sources_of(text))


def _has_backend(part: Part, backend: Any) -> bool:
    """`fft` and `matmul` are for transforms, and `jax` for the other mixers with a kernel."""
    if not part.module.__module__.startswith("yb_jax."):
        return True
    return backend not in (("fft", "matmul") if issubclass(part.module, KernelMixer) else ("jax",))


def _part(source: str, fingerprint: str) -> Part:
    if ":" not in source:
        require_choice("mixer", source, [*MIXERS, LINEAR])
        return Part(source, _NoBlocks if source == LINEAR else MIXERS[source])
    module, code = own_code.load(source, fingerprint)
    return Part(source, as_linen(module), code=code)
