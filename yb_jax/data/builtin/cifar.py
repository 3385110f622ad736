"""CIFAR-10 (Krizhevsky, 2009) as luminance, row by row, from its binary or its Python layout."""

import pickletools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from yb_jax.data.builtin import archives
from yb_jax.data.builtin.archives import downloaded
from yb_jax.data.config import DataConfig
from yb_jax.data.source import Example, Layout, Source

_CLASSES = (
    *("airplane", "automobile", "bird", "cat", "deer"),
    *("dog", "frog", "horse", "ship", "truck"),
)
_BATCHES = {*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"}
_IMAGE_BYTES = 3 * 1024
_BATCH_LIMIT = 2**27


def layout_of(config: DataConfig) -> Layout:
    return Layout("CIFAR-10", "pixels", config.length or 1024, _CLASSES)


def source(config: DataConfig) -> Source:
    data_dir = config.data_dir or downloaded("cifar10")
    batch = archives.find(data_dir, "data_batch_[1-5].bin", "data_batch_[1-5]")
    path = batch.parent if batch else archives.find(data_dir, "cifar-10-*.tar*", "cifar-10-*.tgz")
    if path is None:
        wanted = "cifar-10-binary.tar.gz, cifar-10-python.tar.gz or the folder that either holds"
        raise archives.missing(wanted, data_dir)
    layout = layout_of(config)
    stamped = sorted(path.glob("*_batch*")) if batch else [path]
    return Source(stamped, ["cifar10", layout.length], lambda: (layout, _examples(path)))


def _examples(path: Path) -> Iterator[Example]:
    sizes: dict[str, int] = {}
    for member in archives.members(path, r"(data_batch_[1-5]|test_batch)(\.bin)?"):
        name, binary = member.match.groups()
        if name in sizes:
            continue
        images, labels = (_parse_binary if binary else _parse_pickle)(member)
        if not len(labels) or labels.min() < 0 or labels.max() > 9:
            raise archives.damaged(member.where, "its labels are not CIFAR-10's")
        sizes[name] = len(labels)
        # Whole numbers, so that every machine rounds alike.
        for (red, green, blue), label in zip(images.reshape(-1, 3, 1024), labels, strict=True):
            grey = (
                np.int32(299) * red + np.int32(587) * green + np.int32(114) * blue + 500
            ) // 1000
            yield Example((grey,), int(label), "test" if name == "test_batch" else "train")
    if absent := sorted(_BATCHES - sizes.keys()):
        raise archives.damaged(path, f"it lacks {', '.join(absent)}")
    training = {name: size for name, size in sizes.items() if name != "test_batch"}
    if len(set(training.values())) > 1:
        raise archives.damaged(path / min(training, key=training.__getitem__), "it is short")


def _parse_binary(member: archives.Member) -> tuple[np.ndarray, np.ndarray]:
    content = np.frombuffer(member.read(_BATCH_LIMIT), np.uint8)
    if content.size % (_IMAGE_BYTES + 1):
        raise archives.damaged(member.where, "it ends in the middle of an image")
    records = content.reshape(-1, _IMAGE_BYTES + 1)
    return records[:, 1:], records[:, 0]


def _parse_pickle(member: archives.Member) -> tuple[np.ndarray, np.ndarray]:
    """Picks the pixels and labels out of the pickle's opcodes, none of which is run.

    The pixels are its longest string, and the labels the integers between the key `labels` and
    the next key.
    """
    pixels, labels, in_labels = b"", [], False
    try:
        for opcode, value, _ in pickletools.genops(member.read(_BATCH_LIMIT)):
            if isinstance(value, str | bytes | bytearray):
                text = value.encode("latin-1") if isinstance(value, str) else bytes(value)
                if text not in (b"latin1", b"_codecs encode"):  # Python 3's spelling of bytes.
                    in_labels = text == b"labels"
                pixels = max(pixels, text, key=len)
            elif in_labels and opcode.name in ("INT", "BININT", "BININT1", "BININT2"):
                labels.append(value)
    except ValueError as error:
        raise archives.damaged(member.where, error) from None
    if len(pixels) != len(labels) * _IMAGE_BYTES:
        raise archives.damaged(member.where, "it does not hold one image for each label")
    return np.frombuffer(pixels, np.uint8), np.array(labels)
