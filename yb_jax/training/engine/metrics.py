"""A run's metrics: JSON Lines, and optionally TensorBoard."""

import json
import os
from pathlib import Path
from typing import Any

from yb_jax.errors import needed
from yb_jax.files import write_text

METRICS_FORMAT = 1
Record = dict[str, Any]


class MetricsLog:
    """Appends to `metrics.jsonl`, after dropping what a killed run logged past its checkpoint."""

    def __init__(
        self, workdir: Path, trained: int, validated: int, tensorboard: bool, running: str
    ) -> None:
        self._names = "loss", running, "grad_norm"
        figures = "".join(f', "{name}": %r' for name in self._names)
        self._step = f'{{"format": {METRICS_FORMAT}, "step": %d, "split": "train"{figures}}}\n'
        self._board: Any = (
            _summary_writer(workdir / "tensorboard", trained) if tensorboard else None
        )
        last = {"train": trained, "val": validated}
        path = workdir / "metrics.jsonl"
        write_text(
            path, "".join(_line(r) for r in read_metrics(workdir) if r["step"] <= last[r["split"]])
        )
        self._file = path.open("a")

    def write_steps(self, first: int, rows: list[list[float]]) -> None:
        """Finite `StepMetrics` from step `first` on. `json` is too slow for a fast device."""
        self._file.write(
            "".join([self._step % (step, *row) for step, row in enumerate(rows, first)])
        )
        self._file.flush()
        for step, row in enumerate(rows if self._board is not None else (), first):
            for name, value in zip(self._names, row, strict=True):
                self._board.add_scalar(f"train/{name}", value, step)

    def write_validation(self, step: int, figures: dict[str, float]) -> None:
        self._file.write(_line({"format": METRICS_FORMAT, "step": step, "split": "val", **figures}))
        self._file.flush()
        for name, value in figures.items() if self._board is not None else ():
            self._board.add_scalar(f"val/{name}", value, step)

    def sync(self) -> None:
        """Call before a checkpoint, so that the log never ends before the checkpoint's step."""
        os.fsync(self._file.fileno())
        if self._board is not None:
            self._board.flush()

    def close(self) -> None:
        if self._board is not None:
            self._board.close()
        self._file.close()


def read_metrics(workdir: Path) -> list[Record]:
    """Every whole record. A kill can leave half a line at the end."""
    path, records = workdir / "metrics.jsonl", []
    for line in path.read_bytes().splitlines() if path.exists() else []:
        try:
            records.append(json.loads(line))
        except ValueError:
            continue
    return records


def _line(record: Record) -> str:
    return json.dumps(record) + "\n"


def _summary_writer(folder: Path, step: int) -> Any:
    return needed("tensorboardX", "--tensorboard").SummaryWriter(str(folder), purge_step=step + 1)
