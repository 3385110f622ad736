"""Pathfinder and Path-X (Linsley et al., 2018), from the LRA release's hard set."""

import dataclasses
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from yb_jax.data.builtin import archives, lra
from yb_jax.data.config import DataConfig
from yb_jax.data.source import Example, Layout, Source, numbered

_HARD_SET = "curv_contour_length_14"


def layout_of(config: DataConfig, side: int) -> Layout:
    return Layout(lra.ORIGIN, "pixels", config.length or side * side, numbered(2))


def source(config: DataConfig, side: int) -> Source:
    folder = f"pathfinder{side}/{_HARD_SET}"
    path = _find_folder(config.data_dir, side) or lra.find_archive(config.data_dir, folder)
    layout = layout_of(config, side)

    def read() -> tuple[Layout, Iterator[Example]]:
        prefix = "" if path.is_dir() else folder + "/"
        labels, empty = _index(path, prefix)
        if not labels:
            raise archives.missing(f"{folder}/metadata", str(path))
        notes = (f"Skipped {len(empty)} empty image(s), such as {empty[0]}.",) if empty else ()
        return dataclasses.replace(layout, notes=notes), _images(path, prefix, labels, side)

    return Source([path], [folder, layout.length], read)


def _find_folder(data_dir: str, side: int) -> Path | None:
    """The hard set's folder. Of the release's two `pathfinder128`, the outer may be cut short."""
    if not data_dir or (top := archives.data_folder(data_dir).absolute()).is_file():
        return None
    nested = (f"{'*/' * depth}pathfinder{side}/{_HARD_SET}" for depth in (3, 2, 1, 0))
    candidates = [path for pattern in nested for path in sorted(top.glob(pattern))]
    for path in (top, top / _HARD_SET):
        owner = path.parent.name  # If it names another resolution, this is not our task.
        if path.name == _HARD_SET and (owner == f"pathfinder{side}" or not owner[10:].isdigit()):
            candidates.append(path)
    return next(
        (p for p in candidates if (p / "metadata").is_dir() and (p / "imgs").is_dir()), None
    )


def _index(path: Path, prefix: str) -> tuple[dict[str, int], list[str]]:
    """Labels by image name, and the names of empty images.

    An archive may hold images before their labels, so this is a pass of its own.
    """
    labels: dict[str, int] = {}
    empty = []
    for member in archives.members(
        path, prefix + r"(?:metadata/\d+\.npy|(imgs/[^/]+/[^/.][^/]*\.png))"
    ):
        if member.match[1]:
            if not member.file.read(1):
                empty.append(member.match[1])
            continue
        for where, line in member.lines():  # Plain text, despite the suffix.
            fields = line.split()
            if len(fields) < 4 or fields[3] not in ("0", "1"):
                raise archives.damaged(where, "expected a folder, a file, a number and a label")
            labels[f"{fields[0]}/{fields[1]}"] = int(fields[3])
    return labels, [name for name in empty if labels.pop(name, None) is not None]


def _images(path: Path, prefix: str, labels: dict[str, int], side: int) -> Iterator[Example]:
    for member in archives.members(path, prefix + r"(imgs/[^/]+/[^/]+\.png)"):
        if (label := labels.pop(member.match[1], None)) is None:
            continue
        try:
            with Image.open(io.BytesIO(member.read(2**20)), formats=["PNG"]) as image:
                if image.size != (side, side):
                    raise OSError(f"it is {image.width} x {image.height}, not {side} x {side}")
                pixels = np.asarray(image.convert("L"))
        except (OSError, SyntaxError, Image.DecompressionBombError) as error:
            raise archives.damaged(member.where, error) from None
        yield Example((pixels.ravel(),), label, None)
    if labels:
        raise archives.damaged(path, f"it lacks {len(labels):,} image(s), such as {min(labels)}")
