"""Each verb's absl flags. Those of a run are generated from `Config`."""

import dataclasses
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

from absl import flags

from yb_jax.errors import UsageError
from yb_jax.training.settings.config import FIELDS, unknown_name

_DEFINERS: dict[type, Any] = {
    bool: flags.DEFINE_bool,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    str: flags.DEFINE_string,
    list: flags.DEFINE_multi_string,
}


@dataclasses.dataclass(frozen=True)
class Flag:
    name: str
    kind: type
    doc: str


def config_flags(names: Iterable[str]) -> list[Flag]:
    """Flags for these fields of `Config`."""
    result = []
    for field in (FIELDS[name] for name in names):
        choices = field.metadata["choices"]
        doc = field.metadata["doc"] + (f" One of: {', '.join(choices)}." if choices else "")
        result.append(Flag(field.name, type(field.default), doc))
    return result


def parse(known: Sequence[Flag], arguments: Sequence[str]) -> dict[str, Any]:
    """The flags that were given, by name. Hyphens in a name count as underscores."""
    values = flags.FlagValues()
    for flag in known:
        _DEFINERS[flag.kind](flag.name, None, flag.doc, flag_values=values)
    spelled = [re.sub(r"(?<=^--)[\w-]+", lambda m: m[0].replace("-", "_"), a) for a in arguments]
    try:
        _, *extra = values(["yb-jax", *spelled])
    except flags.UnrecognizedFlagError as error:
        raise unknown_name("flag", error.flagname, [flag.name for flag in known], "--") from None
    except flags.Error as error:
        raise UsageError(f"Bad {error}".splitlines()[0]) from None
    if extra:
        raise UsageError(f"Unexpected argument {extra[0]!r}. Write flags as --name=value.")
    return {flag.name: values[flag.name].value for flag in known if values[flag.name].present}


def describe(known: Sequence[Flag]) -> str:
    return "\n".join(f"  --{flag.name:<19} {flag.doc}" for flag in known)


def with_usable_advice(message: str, known: Sequence[Flag]) -> str:
    """Readers serve several commands, so their advice may name a flag that this one lacks.

    The first sentence stays, since it is the cause, and so does one about another command.
    """
    names, (cause, *advice) = {flag.name for flag in known}, re.split(r"(?<=\.) (?=[A-Z])", message)

    def is_usable(sentence: str) -> bool:
        named = set(re.findall(r"(?<![\w/-])--(\w+)(?![\w-])", sentence))
        return named <= names or "yb-jax " in sentence or sentence.startswith("Train ")

    return " ".join([cause, *filter(is_usable, advice)])


def words(text: str) -> list[str]:
    """A list with commas or spaces. Neither `[1,2]` nor the path of a file is split."""
    parts = [part.strip() for part in re.split(r",(?![^\[]*\])", text)]
    return [w for p in parts for w in ([p] if os.path.isfile(p.partition(":")[0]) else p.split())]


def integers(text: str, flag: str) -> list[int]:
    if not words(text) or not all(word.isdecimal() for word in words(text)):
        raise UsageError(f"--{flag} takes whole numbers separated by commas, not {text!r}.")
    return [int(word) for word in words(text)]


def numbers(text: str, flag: str) -> list[float]:
    try:
        return [float(word) for word in words(text)]
    except ValueError:
        raise UsageError(f"--{flag} takes numbers separated by commas, not {text!r}.") from None
