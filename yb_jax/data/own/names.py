"""The names that columns and files usually have, and finding a column by name."""

import re
import unicodedata
from collections.abc import Sequence

from yb_jax.errors import UsageError

LABEL_NAMES = ("label", "labels", "class", "target", "y", "sentiment", "category")
TEXT_NAMES = (
    "text",
    "review",
    "sentence",
    "content",
    "document",
    "message",
    "comment",
    "body",
    "tweet",
)
SERIES_NAMES = ("series", "values", "signal")
TOKEN_NAMES = ("tokens", "input_ids")
INPUT_NAMES = (*TEXT_NAMES, *SERIES_NAMES, *TOKEN_NAMES, "sequence", "input", "inputs", "x", "data")
TITLE_NAMES = ("title", "headline", "subject", "summary")
ID_NAMES = ("", "id", "index", "idx", "name", "unnamed:_0")
_ID_WORDS = (
    "id|ids|idx|index|no|nr|num|number|key|uuid|row|rowid|name|file|filename|"
    "path|record|recording|sample|instance|case|series|sequence"
)
_GROUP_WORDS = (
    "subject|subj|patient|user|participant|person|speaker|group|session|device|"
    "site|trial|run|fold|batch"
)
_STEP_NAMES = (
    "step",
    "steps",
    "time",
    "t",
    "timestep",
    "time_step",
    "timestamp",
    "timepoint",
    "time_idx",
    "frame",
    "date",
    "datetime",
)
SPLIT_NAMES = ("split", "subset", "partition")
SPLIT_WORDS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation", "dev", "eval"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}


def plain(name: str) -> str:
    """A column's name without the differences that people do not mean."""
    name = unicodedata.normalize("NFKC", name).replace("\u200b", "").replace("\ufeff", "")
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def find_column(
    names: Sequence[str], chosen: str, usual: Sequence[str], flag: str, where: object
) -> int | None:
    """The index of the column that `flag` chose, or else of the only one with a usual name."""
    wanted = [plain(chosen)] if chosen else usual
    found = [index for index, name in enumerate(names) if plain(name) in wanted]
    if not found and (index := _numbered(chosen, names)) is not None:
        return index
    if chosen and not found:
        raise UsageError(f"{where} has no {chosen!r} for --{flag}. It has: {listing(names)}.")
    if len(found) > 1:
        both = " and ".join(f"{names[index].strip()!r} ({index + 1})" for index in found[:3])
        raise UsageError(f"{where} has {both}. Choose one with --{flag}.")
    return found[0] if found else None


def find_columns(
    names: Sequence[str], chosen: str, flag: str, where: object, lenient: bool = False
) -> list[int]:
    """The columns that a flag lists with commas. If `lenient`, those that are there."""
    index_of = (
        {plain(name): index for index, name in reversed(list(enumerate(names)))} if chosen else {}
    )
    found = []
    for name in [chosen] if plain(chosen) in index_of else filter(str.strip, chosen.split(",")):
        if plain(name) in index_of:
            found.append(index_of[plain(name)])
        elif (numbered := _numbered(name, names)) is not None:
            found.append(numbered)
        elif not lenient:
            raise UsageError(f"{where} has no {name!r} for --{flag}. It has: {listing(names)}.")
    return found


def is_id_name(name: str) -> bool:
    """For names such as `sample_id`, `SampleID` and `subject`."""
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])|[.#]", "_", name)).strip("_")
    last = re.fullmatch(
        rf"(.*_)?({_ID_WORDS}|{_GROUP_WORDS})|unnamed:.*|({_ID_WORDS}|{_GROUP_WORDS})id", words
    )
    return last is not None or words in ID_NAMES


def is_group_name(name: str) -> bool:
    return re.match(_GROUP_WORDS, plain(name)) is not None


def is_source_name(name: str) -> bool:
    """For a name of who or what was recorded, such as `subject` or `id`, and not of a count."""
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])|[.#]", "_", name)).strip("_")
    sources = r"(.*_)?(id|uuid|name|file|filename|path|recording|series|case)"
    return is_id_name(name) and (is_group_name(name) or bool(re.fullmatch(sources, words)))


def is_step_name(name: str) -> bool:
    return re.sub(r"_?[(\[].*|_(s|ms|sec|index|no|id)$", "", plain(name)) in _STEP_NAMES


def is_clock_name(name: str) -> bool:
    """Wider than `is_step_name`, for a table that is known to have a row for each step."""
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])|[.(\[\])]", "_", name)).strip("_")
    clock = r"ds|ts|secs?|seconds|ms|millis|elapsed(_\w+)?|(time_?stamp|time)_(\w{1,3}|utc|stamp)"
    return is_step_name(name) or bool(re.fullmatch(rf"{clock}|(unix|date)_time\w*", words))


def no_column(what: str, flag: str, names: Sequence[str], where: object) -> UsageError:
    return UsageError(f"{where} shows no {what} among: {listing(names)}. Name them with --{flag}.")


def split_of(name: str) -> str | None:
    """The split that a file's or a folder's name mentions last, if any."""
    words = [word for word in re.split(r"[\W_]", name.lower()) if word in SPLIT_WORDS]
    return SPLIT_WORDS[words[-1]] if words else None


def listing(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name.strip()[:40]) for name in names[:12])
    return shown + (", ..." if len(names) > 12 else "")


def _numbered(chosen: str, names: Sequence[str]) -> int | None:
    """The column that `3` or `#3` means."""
    number = chosen.strip().removeprefix("#")
    return int(number) - 1 if number.isdecimal() and 1 <= int(number) <= len(names) else None
