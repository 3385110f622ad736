"""Small made-up data sets, in the exact layouts of the official releases."""

import gzip
import io
import pickle
import struct

import numpy as np
from PIL import Image

CIFAR_BATCHES = [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]


def pixels(*shape, seed=0):
    return np.random.RandomState(seed).randint(256, size=shape, dtype=np.uint8)


def mnist():
    files = {}
    for split, count in (("train", 40), ("t10k", 10)):
        images = struct.pack(">4I", 0x803, count, 28, 28) + pixels(count, 784, seed=count).tobytes()
        labels = struct.pack(">2I", 0x801, count) + bytes(n % 10 for n in range(count))
        files[f"{split}-images-idx3-ubyte.gz"] = gzip.compress(images, mtime=0)
        files[f"{split}-labels-idx1-ubyte.gz"] = gzip.compress(labels, mtime=0)
    return files


def cifar_binary():
    return {
        f"cifar-10-batches-bin/{name}.bin": np.c_[
            np.arange(10, dtype=np.uint8), pixels(10, 3072, seed=n)
        ].tobytes()
        for n, name in enumerate(CIFAR_BATCHES)
    }


def cifar_python(protocol, extra=None):
    def batch(n):
        entries = {
            b"batch_label": b"a batch",
            b"labels": list(range(10)),
            b"data": pixels(10, 3072, seed=n),
        }
        return pickle.dumps({**entries, b"filenames": [b"a.png"] * 10, b"extra": extra}, protocol)

    return {f"cifar-10-batches-py/{name}": batch(n) for n, name in enumerate(CIFAR_BATCHES)}


def imdb():
    files = {
        f"aclImdb/{split}/{label}/{n}_7.txt": f"{split} {label} café {n}".encode()
        for split in ("train", "test")
        for label in ("pos", "neg")
        for n in range(10)
    }
    return files | {"aclImdb/train/unsup/0_0.txt": b"none", "aclImdb/train/urls_pos.txt": b"index"}


def png(image):
    file = io.BytesIO()
    Image.fromarray(image).save(file, "png", compress_level=0)
    return file.getvalue()


def pathfinder(side, count, level="curv_contour_length_14"):
    """An image's first pixel is its label. Images come before their metadata, and one is empty."""
    top, files, lines = f"pathfinder{side}/{level}", {}, []
    for n in range(count + 1):
        image = pixels(side, side, seed=n)
        image[0, 0] = n % 2
        files[f"{top}/imgs/{n % 2}/sample_{n}.png"] = png(image) if n < count else b""
        lines.append(f"imgs/{n % 2} sample_{n}.png {n} {n % 2} 1.0 14 2 2 0.5 1 1\n")
    return files | {f"{top}/metadata/{k}.npy": "".join(lines[k::2]).encode() for k in range(2)}


def lra():
    files = pathfinder(32, 20) | pathfinder(32, 4, "curv_baseline") | pathfinder(128, 10)
    for count, (listops, aan) in enumerate(
        (("test", "test"), ("val", "eval"), ("train", "train")), start=2
    ):
        rows = "".join(f"( ( ( [MAX 0 ) {n} ) ] )\t{n}\r\n" for n in range(count))
        files[f"listops-1000/basic_{listops}.tsv"] = f"Source\tTarget\r\n{rows}".encode()
        pairs = "".join(
            f'{n % 2}.0\tA\tB\t"open {aan} {n}\t{"x" * 200_000}\n' for n in range(count)
        )
        files[f"tsv_data/new_aan_pairs.{aan}.tsv"] = pairs.encode()
    return {f"lra_release/lra_release/{name}": content for name, content in files.items()}
