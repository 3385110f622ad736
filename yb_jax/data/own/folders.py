"""Which files of a folder or an archive make up a data set."""

import re
from collections.abc import Sequence

from yb_jax.data.own.decoding import Text
from yb_jax.data.own.files import File
from yb_jax.data.own.formats import FORMATS
from yb_jax.data.own.names import SPLIT_WORDS, listing, plain, split_of
from yb_jax.data.own.records import Records, label_text
from yb_jax.data.own.request import Request
from yb_jax.data.source import SPLITS
from yb_jax.errors import NotTextError, UsageError

_SUFFIXES = [".ts", ".tsv", *(suffix for known in FORMATS for suffix in known.suffixes), ".zip"]
NOT_DATA = re.compile(
    r"readme|licen[cs]e|changelog|citation|sample_?submission|metadata|dataset_(info|dict)"
)
_NO_CLASS = re.compile(
    rf"{'|'.join(SPLIT_WORDS)}|unsup|unlabell?ed|_background_noise_|(cv_?)?(fold|split)_?\d+"
)


def without_common_top(files: Sequence[File]) -> list[File]:
    """An archive usually holds one folder, which holds everything."""
    while (
        files
        and len({file.path.parts[0] for file in files}) == 1
        and all(len(f.path.parts) > 1 for f in files)
    ):
        files = [file._replace(path=file.path.relative_to(file.path.parts[0])) for file in files]
    return list(files)


def split_files(files: Sequence[File], where: str) -> list[tuple[File, str | None]]:
    """The data files with their splits, the training file first; none for a folder of classes."""
    data = [f for f in files if _suffix(f) in _SUFFIXES and not NOT_DATA.match(plain(f.path.name))]
    top = [file for file in data if len(file.path.parts) == 1]
    named = [file for file in top if split_of(file.path.name)]
    if not any(split_of(file.path.name) == "train" for file in named):
        if class_files(files):
            return []
        if len(data) == 1:
            return [(data[0], None)]
        named = [file for file in data if split_of(str(file.path)) and len(file.path.parts) <= 2]
    # The UEA archive has each channel in a file of its own too, and all in several formats.
    named = [f for f in named if not re.search(r"Dimension\d+_", f.path.name)] or named
    for suffix in (None, *_SUFFIXES):
        group = [file for file in named if suffix in (None, _suffix(file))]
        wholes = {re.sub(r"\d+-of-\d+.*", "", str(file.path)) for file in group}
        splits = [split_of(name) for name in wholes]
        if "train" in splits and len(set(splits)) == len(splits):
            found = [(file, split_of(str(file.path))) for file in group]
            return sorted(found, key=lambda entry: SPLITS.index(str(entry[1])))
    if apart := next((f for f in data if re.match(r"(?i)y_|.*labels?\b", f.path.name)), None):
        raise UsageError(
            f"{where} seems to keep its labels apart, in {apart.path}. Join each split's inputs and"
            " labels in one table, or by np.savez(path, x_train=..., y_train=..., x_test=...)."
        )
    raise UsageError(
        f"{where} must hold one file with 'train' in its name, and at most one each with 'val' and"
        " 'test'; or a folder of .txt files for each class. It has:"
        f" {listing([str(file.path) for file in data or files]) or 'nothing'}."
        " Or give --data one file."
    )


def recording_files(files: Sequence[File], where: str) -> list[tuple[File, str | None]]:
    """Every table with its split, if the names give splits. Runs' own files are not data."""
    runs = {f.path.parent for f in files if f.path.name in ("run.json", "report.md")}
    tables = [suffix for known in FORMATS if known.is_table for suffix in known.suffixes if suffix]
    data = [f for f in files if f.suffix in tables and not NOT_DATA.match(plain(f.path.name))]
    if not (data := [file for file in data if not runs & {*list(file.path.parents)[:-1]}]):
        raise UsageError(f"{where} holds no table to cut into windows. Check --data.")

    def split(file: File) -> str | None:
        spaced = re.sub(
            rf"(?i)(?:data)?({'|'.join(SPLIT_WORDS)})(?:set|data)?\d*\b", r"\1", str(file.path)
        )
        return split_of(spaced)

    if not any(split(file) in SPLITS[1:] for file in data) or len(data) == 1:
        return [(file, None) for file in data]
    return sorted(((f, split(f) or "train") for f in data), key=lambda pair: SPLITS.index(pair[1]))


def class_files(
    files: Sequence[File], suffixes: Sequence[str] = (".txt", ".text", ".md", ".eml", "")
) -> list[tuple[File, str, str | None]]:
    """Those in `CLASS/` or `SPLIT/CLASS/`, each with its class and its split."""
    found = []
    for file in files:
        *folders, _ = file.path.parts
        split = SPLIT_WORDS.get(plain(folders[0])) if len(folders) == 2 else None
        is_class = len(folders) == 1 + bool(split) and not _NO_CLASS.fullmatch(plain(folders[-1]))
        if is_class and _suffix(file) in suffixes:
            found.append((file, folders[-1], split))
    is_split = any(split_of(file.path.name) == "train" for file, _, _ in found) and len(
        found
    ) <= 3 * len({name for _, name, _ in found})
    return found if len({name for _, name, _ in found}) > 1 and not is_split else []


def add_classes(files: Sequence[File], request: Request, result: Records) -> None:
    found, notes = class_files(files), list[str]()
    result.expect("text", "")
    result.facts |= {
        "format": "a folder for each class",
        "label": "the folder",
        "inputs": "each file",
    }
    result.id_names, read = [] if request.labelled else ["file"], set()
    for file, name, split in found:
        try:
            text = Text(file, request.options.encoding, notes).read()
        except NotTextError:
            continue
        read.add(file.path)
        if request.labelled:
            result.add(file.where, 0, text, label_text(name, file.where), split)
        else:
            result.add(file.where, 0, text, None, None, None, (str(file.path),))
    result.notes += notes[:1] + (
        [f"The same holds for {len(notes) - 1:,} more file(s)."] if len(notes) > 1 else []
    )
    if others := [str(file.path) for file in files if file.path not in read]:
        result.leave_out(f"{len(others):,} file(s): {listing(others[:3])}")


def _suffix(file: File) -> str:
    """A message named `1234`, or a file `reviews.train`, has no suffix that names a format."""
    return "" if file.suffix[1:].isdecimal() or file.suffix[1:] in SPLIT_WORDS else file.suffix
