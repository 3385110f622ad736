"""Arrays from an NPZ file, which is never unpickled."""

import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from yb_jax.data.config import ReadOptions
from yb_jax.data.own import records as known
from yb_jax.data.own.decoding import require_small
from yb_jax.data.own.records import Record, Records
from yb_jax.errors import UsageError

_LENGTH_NAMES = ("lengths", "length", "len", "lens")


def read_npz(path: Path, options: ReadOptions, labelled: bool, result: Records) -> None:
    """Adds `x`, `y` and optional `lengths` and `split`, or `x_train`, `y_train` and so on."""
    groups: dict[str | None, dict[str, np.ndarray]] = {}
    for key, array in _arrays(path).items():
        words = re.split(r"[_.]", known.plain(key))
        marks = [word for word in words if word in known.SPLIT_WORDS]
        name = "_".join(word for word in words if word not in marks)
        groups.setdefault(known.SPLIT_WORDS[marks[0]] if marks else None, {})[name] = array
    if len(groups) > 1 and None in groups:
        result.notes.append(f"{path.name}: not using {known.listing(list(groups.pop(None)))}.")
    for split, arrays in groups.items():
        _read_group(
            arrays, split, f"{path}{f' ({split})' if split else ''}", options, labelled, result
        )


def _arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            require_small(path, sum(entry.file_size for entry in archive.infolist()))
            arrays = {}
            for name in archive.namelist():
                with archive.open(name) as file:
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(
                        file, allow_pickle=False
                    )
            return arrays
    except UsageError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, MemoryError) as error:
        if "allow_pickle" in str(error):
            raise UsageError(
                f"{path} holds pickled objects, which can run code. Save padded arrays of numbers"
                " or strings, with an array 'lengths'."
            ) from None
        raise UsageError(f"{path} is not a whole NPZ file: {error}.") from None


def _read_group(
    arrays: dict[str, np.ndarray],
    split: str | None,
    where: str,
    options: ReadOptions,
    labelled: bool,
    result: Records,
) -> None:
    names = list(arrays)
    column = known.find_column(names, options.text_column, known.INPUT_NAMES, "text_column", where)
    if column is None or arrays[names[column]].ndim == 0:
        raise known.no_column("inputs", "text_column", names, where)
    inputs = arrays[names[column]]

    def beside(chosen: str, usual: tuple[str, ...], flag: str) -> np.ndarray | None:
        index = known.find_column(names, chosen, usual, flag, where)
        if index is None:
            return None
        array = arrays[names[index]]
        if array.shape not in ((len(inputs),), (len(inputs), 1)):
            raise UsageError(
                f"{where}: {names[index]!r} has shape {array.shape}, not ({len(inputs)},)."
            )
        return array.ravel()

    labels = beside(options.label_column, known.LABEL_NAMES, "label_column") if labelled else None
    if labelled and labels is None:
        raise known.no_column("labels", "label_column", names, where)
    splits = beside(options.split_column, known.SPLIT_NAMES, "split_column") if labelled else None
    lengths = beside("", _LENGTH_NAMES, "length")

    if inputs.dtype.kind in "US" and inputs.ndim == 1:
        result.kind = "text"
        inputs = np.char.decode(inputs, "utf-8", "replace") if inputs.dtype.kind == "S" else inputs
    else:
        guess = "tokens" if names[column] in known.TOKEN_NAMES else "series"
        result.kind = guess if options.kind in ("auto", "text") else options.kind
        inputs = _length_first(inputs, where, options, result.notes)

    for index, content in enumerate(inputs):
        place = f"{where}, row {index + 1}"
        if result.kind == "text":
            content = str(content)
        else:
            length = len(content) if lengths is None else lengths[index]
            if np.asarray(length).item() not in range(1, len(content) + 1):
                raise UsageError(f"{place}: the length is {length}, not from 1 to {len(content)}.")
            content = known.checked_series(content[: int(length)], place)
        label = None if labels is None else known.label_text(labels[index], place)
        part = (
            split
            if splits is None
            else known.split_name(known.label_text(splits[index], place), place)
        )
        result.items.append(Record(place, content, label, part))


def _length_first(
    inputs: np.ndarray, where: str, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    """`(examples, length)` or `(examples, length, channels)`; images are read row by row."""
    if inputs.ndim not in (2, 3, 4) or inputs.dtype.kind not in "biuf":
        raise UsageError(
            f"{where}: the inputs are {inputs.dtype}{list(inputs.shape)}, not numbers of shape"
            " (examples, length) or (examples, length, channels)."
        )
    if inputs.ndim == 2:
        return inputs
    inputs = np.moveaxis(inputs, 1, -1) if options.channels_first else inputs
    inputs = inputs.reshape(len(inputs), -1, inputs.shape[-1])
    if inputs.shape[2] > inputs.shape[1]:
        notes.append(
            f"Reading {inputs.shape[1]} steps of {inputs.shape[2]} channels;"
            " --channels_first swaps them."
        )
    return inputs
