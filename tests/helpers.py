"""Small things that many tests need."""

import contextlib
import functools
import importlib
import io
import tarfile
from pathlib import Path

import jax
import numpy as np

from yb_jax import layers
from yb_jax.layers import MultiresMixer
from yb_jax.layers.registry import MIXERS, direction_for
from yb_jax.training import make_config
from yb_jax.training.engine import loop

ROOT = Path(__file__).parent.parent
COMPILED = ROOT / ".pytest_cache/compiled"
SHARED = (8, 38, 8)  # Batch, length and channels.
TINY = {
    **{"length": 16, "train_size": 64, "val_size": 10, "test_size": 21},
    **{"width": 8, "depth": 1, "batch_size": 8, "steps": 12, "validations": 2, "dropout": 0.1},
}


class _Lazy:
    """A module that is imported at its first use. Some pairs of Flax and JAX have no NNX."""

    def __init__(self, module):
        self._module = module

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self._module), name)


nnx, our_nnx = _Lazy("flax.nnx"), _Lazy("yb_jax.nnx")


def cache_with_kernels(folder):
    """A folder for `YB_JAX_CACHE` that is empty, but for the kernels that all tests share."""
    for each in (folder, COMPILED / "native"):
        each.mkdir(mode=0o700, parents=True, exist_ok=True)
    with contextlib.suppress(FileExistsError):
        (folder / "native").symlink_to(COMPILED / "native")
    return folder


def normal(*shape, seed=0):
    return np.random.RandomState(seed).normal(size=shape).astype(np.float32)


def gap(a, b):
    """The largest difference. NaN fails both `< small` and `> large`."""
    return np.abs(np.asarray(a).astype(complex) - np.asarray(b).astype(complex)).max()


def tree_gap(a, b):
    return np.max(jax.tree.leaves(jax.tree.map(gap, a, b)))


def builder(name):
    """What builds the mixer with its defaults; one that requires `causal` looks both ways."""
    return functools.partial(MIXERS[name], **direction_for(MIXERS[name]))


def make_mixer(name, /, **options):
    return layers.make_mixer(name, **direction_for(MIXERS.get(name, object)) | options)


def variables_of(mixer, length, channels):
    """Few mixers depend on the length, and the others share one compilation."""
    is_sized = isinstance(mixer, layers.FlowMixer | MultiresMixer)
    return _variables_of(mixer, length if is_sized else 4, channels)


@functools.cache
def _variables_of(mixer, length, channels):
    x = np.zeros((length, channels), np.float32)
    return jax.device_get(jax.jit(mixer.init)(jax.random.key(0, impl="rbg"), x))


@functools.cache
def passes(mixer):
    """`(variables, x, mask, cotangent)` to the output and both gradients.

    Tests that call it with `SHARED` shapes share one compilation for each mixer.
    """

    def both(variables, x, mask, cotangent):
        y, pull_back = jax.vjp(lambda v, h: mixer.apply(v, h, mask), variables, x)
        return y, pull_back(cotangent)

    return jax.jit(both)


@functools.cache
def jitted(mixer, method=None):
    return jax.jit(functools.partial(mixer.apply, method=method))


def matrix_of(function, length, channels):
    """The float64 matrix of a linear map on batches of sequences."""
    basis = np.eye(length * channels, dtype=np.float32).reshape(-1, length, channels)
    return np.asarray(function(basis), np.float64).reshape(len(basis), -1).T


def distance_from_orthogonal(matrix):
    return np.abs(np.linalg.svd(matrix, compute_uv=False) - 1).max()


def tiny_config(mixer="yb", **changes):
    return make_config("induction", mixer, **{**TINY, **changes})


def as_flags(settings):
    return [f"--{name}={value}" for name, value in settings.items()]


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def write_tar(path, files):
    path.parent.mkdir(parents=True, exist_ok=True)
    with tarfile.open(path, "w:gz", compresslevel=1) as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return path


def snapshot(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def poison(monkeypatch, is_poisoned):
    """Makes the loss NaN wherever `is_poisoned(seed, step)`, with steps counted from 0."""
    make = loop.training_indices

    def picks(count, shape, seed, steps, **how):
        found = make(count, shape, seed, steps, **how)
        found.weights[[is_poisoned(seed, step) for step in steps]] = np.nan
        return found

    monkeypatch.setattr(loop, "training_indices", picks)
