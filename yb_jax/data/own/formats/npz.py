"""Arrays from an NPZ file, which is never unpickled."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from yb_jax.data.config import ReadOptions
from yb_jax.data.own import names as known
from yb_jax.data.own.files import File, opened_zip
from yb_jax.data.own.records import (
    EACH_STEP,
    Records,
    checked_series,
    joined,
    label_text,
    split_name,
)
from yb_jax.data.own.request import Request
from yb_jax.data.source import UNSCORED
from yb_jax.errors import UsageError

_LENGTH_NAMES = ("lengths", "length", "len", "lens")
_INPUT_NAMES = (*known.INPUT_NAMES, "images", "image", "features", "samples", "sequences", "texts")
_LABEL_NAMES = (*known.LABEL_NAMES, "targets", "classes")
_IGNORED = -100  # The label that PyTorch and its libraries give a step that does not count.


def read(file: File, request: Request, result: Records) -> None:
    """Adds `x`, `y` and optional `lengths` and `split`, or `x_train`, `y_train` and so on."""
    groups: dict[str | None, dict[str, np.ndarray]] = {}
    for key, array in _arrays(file).items():
        spaced = re.sub(r"^[xyXY](?=[tTvV])|(?<=[a-z])(?=[XY]$)", r"\g<0>_", key)  # Xtrain, trainY.
        words = re.split(r"[_.]", known.plain(spaced))
        marks = [word for word in words if word in known.SPLIT_WORDS]
        name = "_".join(word for word in words if word not in marks)
        groups.setdefault(known.SPLIT_WORDS[marks[0]] if marks else None, {})[name] = array
    if len(groups) > 1 and None in groups:
        result.leave_out(known.listing(list(groups.pop(None))))
    for split, arrays in groups.items():
        where = f"{file.where} ({split})" if split else file.where
        _read_group(arrays, where, request._replace(split=request.split or split), result)


def _arrays(file: File) -> dict[str, np.ndarray]:
    with opened_zip(file) as archive:
        try:
            arrays = {}
            for name in archive.namelist():
                with archive.open(name) as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                arrays[name.removesuffix(".npy")] = array
            return arrays
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, MemoryError) as error:
            raise UsageError(
                f"{file.where} is cut short, or holds pickled objects, which can run code: {error}."
                " Save padded arrays of numbers or strings, with an array 'lengths'."
            ) from None


def _read_group(
    arrays: dict[str, np.ndarray], where: str, request: Request, result: Records
) -> None:
    options, used = request.options, list[Any]()

    def take(chosen: str, usual: tuple[str, ...], flag: str, fitting: Sequence[str] = ()) -> Any:
        """The array that has the chosen name or a usual one, or else the only one that fits."""
        names = [name for name in arrays if name not in used]
        index = known.find_column(names, chosen, usual, flag, where)
        name = names[index] if index is not None else fitting[0] if len(fitting) == 1 else None
        used.append(name)
        return None if name is None else arrays[name]

    # Labels for each step may be as large as the inputs.
    candidates = [name for name in arrays if name not in _LABEL_NAMES] or list(arrays)
    largest = sorted(candidates, key=lambda name: (arrays[name].ndim, arrays[name].nbytes))[-1:]
    inputs = take(
        options.text_column, _INPUT_NAMES, "text_column", (largest if len(arrays) <= 2 else [])
    )
    if inputs is None or inputs.ndim == 0:
        raise known.no_column("inputs", "text_column", list(arrays), where)

    def beside(*how: Any) -> Any:
        if (array := take(*how)) is None:
            return None
        if how[2] == "label_column" and array.shape[:1] == inputs.shape[:1]:
            if options.target != "number" and not request.schema.is_stepwise and _is_one_hot(array):
                return array.argmax(1)
            if array.ndim == 2 and array.shape[1] > 1:
                return array
        if array.shape not in ((len(inputs),), (len(inputs), 1)):
            raise UsageError(
                f"{where}: {used[-1]!r} has shape {array.shape}. Give one value for each of the"
                f" {len(inputs)} examples, or for labels a row: one-hot, or a label for each step."
            )
        return array.ravel()

    lengths, labels, splits, groups = beside("", _LENGTH_NAMES, "length"), None, None, None
    if request.labelled:
        splits = beside(options.split_column, known.SPLIT_NAMES, "split_column")
        groups = beside(options.group_column, (), "group_column")
        others = [n for n in arrays if n not in used and arrays[n].shape[:1] == inputs.shape[:1]]
        others = [name for name in others if not known.is_id_name(name)]
        labels = beside(options.label_column, _LABEL_NAMES, "label_column", others)
        if labels is None and request.needs_labels:
            raise known.no_column("labels", "label_column", list(arrays), where)
        result.facts.setdefault("label", f"array {used[-1]!r}")
    result.facts.setdefault("inputs", f"array {used[0]!r}, of {inputs.dtype}")
    if unused := [name for name in arrays if name not in used]:
        result.leave_out(known.listing(unused))

    if inputs.dtype.kind in "US" and inputs.ndim == 1:
        result.expect("text", where)
        inputs = np.char.decode(inputs, "utf-8", "replace") if inputs.dtype.kind == "S" else inputs
    else:
        guess = "tokens" if used[0] in known.TOKEN_NAMES else "series"
        result.expect(guess if options.kind in ("auto", "text") else options.kind, where)
        inputs = _length_first(inputs, where, options, result.notes)

    if labels is not None:
        is_stepwise = result.kind != "text" and labels.shape[1:] == inputs.shape[1:2]
        if len(result) and is_stepwise != result.is_stepwise:
            raise UsageError(f"{where}: the labels have another shape than in the split before.")
        result.is_stepwise, width = is_stepwise, 1 if is_stepwise else labels[0].size
        result.target_names = [f"{used[-1]}{n + 1 if width > 1 else ''}" for n in range(width)]
        result.columns |= {"is_stepwise": True} if is_stepwise else {}

    for index, content in enumerate(inputs):
        place = f"{where}, row {index + 1}"
        if result.kind == "text":
            content = str(content)
        else:
            length = len(content) if lengths is None else lengths[index]
            if np.asarray(length).item() not in range(1, len(content) + 1):
                raise UsageError(f"{place}: the length is {length}, not from 1 to {len(content)}.")
            content = checked_series(content[: int(length)], place, options.fill_gaps)
        part, group = (
            None if array is None else label_text(array[index], place) for array in (splits, groups)
        )
        label = None
        if labels is not None and result.is_stepwise:
            values, places = np.unique(labels[index, : len(content)], return_inverse=True)
            texts = (None if value == _IGNORED else label_text(value, place) for value in values)
            codes = np.array([result.code_of(text, place, 0) for text in texts])[places]
            codes[: request.steps_ahead(inputs[index])] = UNSCORED
            content, label = np.c_[content, codes], EACH_STEP
        elif labels is not None:
            label = joined(np.atleast_1d(labels[index]), place)
        split = request.split or (None if splits is None else split_name(part, place))
        result.add(f"{where}, row", index + 1, content, label, split, group)


def _is_one_hot(array: np.ndarray) -> bool:
    numeric = array.ndim == 2 and array.shape[1] > 1 and array.dtype.kind in "biuf"
    return numeric and bool(np.isin(array, (0, 1)).all() and (array.sum(1) == 1).all())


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
