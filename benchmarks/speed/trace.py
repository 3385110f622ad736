"""`python -m benchmarks.speed.trace`: where a training step's time goes on a CPU."""

import collections
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax
from absl import app, flags, logging

from benchmarks.speed import cells
from yb_jax.cli import process
from yb_jax.cli.flags import words
from yb_jax.escaping import markdown_table

# By the first of these words in an operation's name. XLA hands both matmuls and sums to YNNPACK.
_KINDS = {
    "C++ kernels": ("ffi_call",),
    "matmuls and sums": ("ynn", "dot"),
    "FFTs": ("fft",),
    "transposes and copies": ("transpose", "copy"),
    "elementwise": ("",),
}


def shares(task: str, mixer: str) -> dict[str, float]:
    """Each kind of operation's share of the time in three traced steps."""
    step = cells.build(cells.make_cell(task, mixer))
    step()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            for _ in range(3):
                step()
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    spent: dict[str, float] = collections.defaultdict(float)
    for event in (e for plane in trace.planes for line in plane.lines for e in line.events):
        # A loop's event spans the operations inside it, which have their own.
        if "hlo_op" in dict(event.stats) and not event.name.startswith(("while", "call")):
            kind = next(k for k, parts in _KINDS.items() if any(p in event.name for p in parts))
            spent[kind] += event.duration_ns
    return {kind: spent[kind] / sum(spent.values()) for kind in _KINDS}


def main(_: Sequence[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    process.configure_process()
    rows = []
    for mixer in words(flags.FLAGS.mixers):
        for task in cells.TASKS:
            rows.append([mixer, task, *(f"{s:.0%}" for s in shares(task, mixer).values())])
    print(markdown_table(["mixer", "task", *_KINDS], rows))


if __name__ == "__main__":
    flags.DEFINE_string("mixers", "yb,s4d_lin,yb_selective", "The mixers to trace.")
    app.run(main)
