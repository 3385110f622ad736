"""`yb_tower` on `lra_image` with each part changed in turn, and again on a crop of the images."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

from yb_jax.comparison import sweep
from yb_jax.data import load_dataset
from yb_jax.errors import RunError
from yb_jax.escaping import markdown_table
from yb_jax.files import atomic_write
from yb_jax.layers import YBTowerMixer
from yb_jax.ops.arrays import Mask, Tokens
from yb_jax.ops.ring import RingFilter
from yb_jax.training import make_config

RECORD = Path(__file__).parents[1] / "results" / "tower.json"
_SIDE, _CROP, _VALIDATION = 32, 30, 5000


class Whole(YBTowerMixer):
    """Under another name, so that every row has the same settings."""

    backend: str = "native"


class Harmonics(Whole):
    """The paper's 32 harmonics, all of which start small."""

    hops: tuple[int, ...] = tuple(range(1, 33))

    def weight(self, name: str, init: Any, *rest: Any) -> Any:
        return super().weight(name, nn.initializers.normal(0.05), *rest)


class NoExponential(Whole):
    """`x + K x`, the first two terms of `exp(K) x`. It is no longer orthogonal."""

    def __call__(self, x: Tokens, mask: Mask | None = None, *_: Any, **__: Any) -> Tokens:
        length, channels = x.shape[-2:]
        odd, even = self.phases(length, channels)
        direct, cross = (jnp.tile(part, 2) for part in (1 + 1j * odd, even + 0j))
        return RingFilter.of(length, direct, cross)(x)


CHANGES: dict[str, tuple[type, dict[str, Any]]] = {
    "nothing": (Whole, {}),
    "the paper's harmonics for the hops": (Harmonics, {}),
    "its output for its change": (Whole, {"residual": "output"}),
    "no period": (Whole, {"period": 0}),
    "the generator, with no exponential": (NoExponential, {}),
}


def measure(seeds: Sequence[int], workdir: Path, data_dir: str) -> dict[str, Any]:
    """Validation scores, since they guide design. The best three rows are repeated on the crop."""
    recipe = make_config("lra_image", "yb_tower")
    shared = {name: getattr(recipe, name) for name in ("learning_rate", "gate", "pool", "residual")}

    def scores(change: str, folder: str, **data: Any) -> list[float]:
        mixer, own = CHANGES[change]
        place = workdir / folder / str(list(CHANGES).index(change))
        settings = {**shared, **own, **data, "val_size": _VALIDATION, "test_size": 100}
        done = sweep(["lra_image"], [mixer], seeds, workdir=place, **settings)
        if done.failures:
            raise RunError(f"Some runs failed, so nothing is recorded: {done.failures}")
        return [result["val_accuracy"] for result in done.results]

    whole = {change: scores(change, "whole", data_dir=data_dir) for change in CHANGES}
    best = sorted(whole, key=lambda change: -fmean(whole[change]))[:3]
    crop = _cropped(workdir / "crop.npz", data_dir)
    cropped = {change: scores(change, "crop", source="file", data=crop) for change in best}
    return {"format": 1, "seeds": list(seeds), "whole": whole, "cropped": cropped}


def table(found: dict[str, Any]) -> str:
    def cell(scores: list[float] | None) -> str:
        return f"{fmean(scores):.3f}" if scores else ""

    lines = [[c, cell(own), cell(found["cropped"].get(c))] for c, own in found["whole"].items()]
    return markdown_table(["changed", f"{_SIDE} x {_SIDE}", f"{_CROP} x {_CROP}"], lines)


def _cropped(path: Path, data_dir: str) -> Path:
    """The same splits, without each image's outermost pixels."""
    if not path.exists():
        config = make_config("lra_image", data_dir=data_dir, val_size=_VALIDATION, test_size=100)
        dataset, arrays = load_dataset(config), dict[str, Any]()
        for split in ("train", "val", "test"):
            examples = getattr(dataset, split)
            images = examples.rows[examples.chosen].reshape(-1, _SIDE, _SIDE)[:, 1:-1, 1:-1]
            arrays |= {f"x_{split}": images.reshape(len(images), -1), f"y_{split}": examples.labels}
        with atomic_write(path) as file:
            np.savez(file, **arrays)
    return path
