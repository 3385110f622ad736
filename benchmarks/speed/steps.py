"""Times the cells' training steps against PyTorch's, each on one core, as a sweep runs them."""

import contextlib
import functools
import importlib
import importlib.util
from collections.abc import Sequence
from typing import Any

from benchmarks.speed import cells, workers
from benchmarks.speed.measure import disagreement, in_turn
from yb_jax.console import say
from yb_jax.errors import RunError
from yb_jax.escaping import markdown_table

_OURS, _THEIRS = "yb-jax", ("PyTorch, eager", "PyTorch, compiled")


def prepare(name: str, cell: cells.Cell) -> list[float]:
    """In a worker: builds the step and takes it once."""
    if name == _OURS:
        step = cells.build(cell)
    else:
        theirs = importlib.import_module("benchmarks.speed.torch_cells")
        step = theirs.build(cell, compiled=name == _THEIRS[1])
    workers.ready[name] = step
    return [float(value) for value in step()]


def measure(mixers: Sequence[str], repeats: int, platform: str) -> list[dict[str, Any]]:
    """The implementations take turns, and are not timed unless they agree."""
    has_peer = importlib.util.find_spec("torch") and platform != "tpu"
    rows, tolerance = [], 1e-3 if platform == "cpu" else 5e-2
    with contextlib.ExitStack() as stack:
        ours, peer = workers.Worker("one core"), workers.Worker("one core")
        stack.callback(ours.close)
        stack.callback(peer.close)
        sides = {_OURS: ours} | dict.fromkeys(_THEIRS if has_peer else (), peer)
        for task, mixer in ((t, m) for t in cells.TASKS for m in cells.MIXERS if m in mixers):
            say(f"A step of {mixer} on {task}")
            cell = ours(cells.make_cell, task, mixer)
            outputs = [worker(prepare, name, cell) for name, worker in sides.items()]
            gap = disagreement(outputs) if has_peer else None
            if gap is not None and not gap < tolerance:
                raise RunError(
                    f"The steps of {mixer} on {task} differ by {gap:.1e}, so are not timed."
                )
            calls: Any = {
                name: functools.partial(w, workers.time_once, name) for name, w in sides.items()
            }
            seconds = in_turn(calls, 6 * repeats, times_itself=True)
            rows.append({"task": task, "mixer": mixer, "seconds": seconds, "disagreement": gap})
    return rows


def table(rows: list[dict[str, Any]]) -> str:
    lines = []
    for row in rows:
        ours, *theirs = row["seconds"].values()
        times = [f"{1e3 * seconds:.1f}" for seconds in (ours, *theirs)]
        ratio = [f"{min(theirs) / ours:.1f}"] if theirs else []
        lines.append([row["task"], row["mixer"], *times, *ratio])
    header = ["task", "mixer", *rows[0]["seconds"]]
    if rows[0]["disagreement"] is None:
        return markdown_table(header, lines)
    gap = max(row["disagreement"] for row in rows)
    agreement = f"The losses and the gradients' norms differ by at most {gap:.0e}."
    return f"{markdown_table([*header, 'ratio to the faster'], lines)}\n\n{agreement}"
