"""Files of token ids: raw `.bin`, and NumPy's `.npy`."""

import io
import itertools
from collections.abc import Iterator

import numpy as np

from yb_jax.data.config import MAX_VOCABULARY
from yb_jax.data.own.files import File
from yb_jax.errors import UsageError

# llm.c's shards start with 256 integers, of which the first says how the ids are stored.
_SHARD_TYPES, _SHARD_HEADER = {20240520: "uint16", 20240801: "uint32"}, 1024


def read_ids(file: File, token_dtype: str, vocab_size: int) -> Iterator[tuple[np.ndarray, bool]]:
    """The ids, a piece at a time, each with whether it begins a document: the file, or a row."""
    blocks = file.blocks()
    head = next(blocks, b"")
    dtype, offset, row, promised = _form(file, head, token_dtype)
    held, count, limit = b"", 0, vocab_size or MAX_VOCABULARY
    for block in itertools.chain([head[offset:]], blocks):
        held += block
        ids = np.frombuffer(held, dtype, len(held) // dtype.itemsize)
        held = held[ids.nbytes :]
        if len(outside := np.flatnonzero((ids < 0) | (ids >= limit))):
            fix = " Or raise --vocab_size." if vocab_size else ""
            raise UsageError(
                f"{file.where}, token {count + outside[0] + 1:,}: the id {ids[outside[0]]} is"
                f" outside the vocabulary, 0 to {limit - 1:,}. Check --token_dtype.{fix}"
            )
        for piece in np.split(ids.astype("<u4"), range(-count % row, len(ids), row) if row else []):
            if len(piece):
                yield piece, not (count % row if row else count)
                count += len(piece)
    if held or promised not in (None, count):
        raise UsageError(
            f"{file.where} is cut short, or is not of {dtype.name}. Get a fresh copy, or set"
            " --token_dtype."
        )


def _form(file: File, head: bytes, asked: str) -> tuple[np.dtype, int, int, int | None]:
    """The type, where the ids start, the length of a row if there are rows, and their number."""
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        dtype, *rest = _npy_form(file, head)
    elif name := _SHARD_TYPES.get(int.from_bytes(head[:4], "little")):
        dtype, *rest = (
            np.dtype(name).newbyteorder("<"),
            _SHARD_HEADER,
            0,
            int.from_bytes(head[8:12], "little"),
        )
    else:
        if file.suffix == ".npy" and not asked:
            raise UsageError(
                f"{file.where} has no NumPy header. If it is a bare memory map of ids, set"
                " --token_dtype to their type."
            )
        dtype = np.dtype(asked or "uint16").newbyteorder("<")
        if asked != "uint16" and (wider := _wider_type(head, dtype)):
            raise UsageError(
                f"In {file.where}, every second id of {8 * dtype.itemsize} bits is about zero, so"
                f" the ids are likely wider. Set --token_dtype to {wider}."
            )
        return dtype, 0, 0, None
    if asked not in ("", dtype.name):
        raise UsageError(f"{file.where} says that it holds {dtype.name}. Drop --token_dtype.")
    return dtype, rest[0], rest[1], rest[2]


def _wider_type(head: bytes, dtype: np.dtype) -> str:
    """The type of ids whose halves these are. No vocabulary fills the upper half of a wide id."""
    size = dtype.itemsize
    if size not in (2, 4) or len(head) < 16 * size:
        return ""
    halves = np.frombuffer(head, f"<i{size}", len(head) // (2 * size) * 2).reshape(-1, 2).T
    most = (MAX_VOCABULARY - 1) >> (8 * size)
    is_small = [bool(((half >= -1) & (half <= most)).all()) for half in halves]
    if is_small[0] == is_small[1] and halves[0].any() == halves[1].any():
        return ""
    return "int64" if size == 4 or _wider_type(head, np.dtype("<u4")) else "uint32"


def _npy_form(file: File, head: bytes) -> tuple[np.dtype, int, int, int]:
    stream, npy = io.BytesIO(head), np.lib.format
    try:
        first = npy.read_magic(stream) == (1, 0)
        shape, by_column, dtype = (
            npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        )(stream)
    except ValueError:
        raise UsageError(f"{file.where} is not a whole NumPy file. Save it again.") from None
    if dtype.kind not in "iu" or len(shape) not in (1, 2) or (by_column and min(shape) > 1):
        raise UsageError(
            f"{file.where} holds {dtype.name}{list(shape)}. Save token ids as integers, in one"
            " axis or with a document in each row of a C-ordered array."
        )
    row = shape[1] if len(shape) == 2 and shape[1] > 1 else 0
    return dtype, stream.tell(), row, int(np.prod(shape))
