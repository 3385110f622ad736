"""A run's metrics: JSON Lines, and optionally TensorBoard."""

import json
import os
from pathlib import Path
from typing import Any

from yb_jax.errors import UsageError
from yb_jax.files import write_text

METRICS_FORMAT = 1
Record = dict[str, Any]


class MetricsLog:
    """Appends to `metrics.jsonl`, after dropping what a killed run logged past its checkpoint."""

    def __init__(self, workdir: Path, trained: int, validated: int, tensorboard: bool) -> None:
        self._board = _summary_writer(workdir / "tensorboard", trained) if tensorboard else None
        last = {"train": trained, "val": validated}
        path = workdir / "metrics.jsonl"
        write_text(
            path, "".join(_line(r) for r in read_metrics(workdir) if r["step"] <= last[r["split"]])
        )
        self._file = path.open("a")

    def write(self, records: list[Record]) -> None:
        self._file.write("".join(_line({"format": METRICS_FORMAT, **record}) for record in records))
        self._file.flush()
        if self._board is not None:
            for record in records:
                for name in record.keys() - {"step", "split"}:
                    self._board.add_scalar(
                        f"{record['split']}/{name}", record[name], record["step"]
                    )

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
    try:
        from tensorboardX import SummaryWriter
    except ImportError:
        raise UsageError("--tensorboard needs tensorboardX: pip install tensorboardX.") from None
    return SummaryWriter(str(folder), purge_step=step + 1)
