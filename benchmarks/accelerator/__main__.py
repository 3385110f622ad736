"""Runs the parts in turn, and redraws `README.md` in their folder as their rows come."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from benchmarks.accelerator.parts import PARTS
from benchmarks.accelerator.timing import ERROR, Row
from yb_jax.cli.flags import words
from yb_jax.console import say
from yb_jax.errors import UsageError, require_choice
from yb_jax.escaping import markdown_table
from yb_jax.files import write_text
from yb_jax.layers import MIXERS

_ALONE_SECONDS = 3600  # The limit of a part that is asked for by name.


def check(only: Sequence[str], mixers: Sequence[str], out: Path) -> bool:
    """Whether every row of these parts, or of all, is free of errors."""
    for kind, names, valid in (("part", only, PARTS), ("mixer", mixers, MIXERS)):
        for name in names:
            require_choice(kind, name, valid)
    out.mkdir(parents=True, exist_ok=True)
    chosen = [name for name in PARTS if name in ("versions", *(only or PARTS))]
    for name in chosen:
        (out / f"{name}.jsonl").write_text("")  # An earlier visit's rows must not pass for new.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        deadline = time.monotonic()
        for place, name in enumerate(chosen, 1):
            say(f"[{place}/{len(chosen)}] {name}")
            # A part inherits the time that those before it left.
            deadline += _ALONE_SECONDS if only else PARTS[name].seconds
            _run(name, mixers, out / f"{name}.jsonl", deadline)
    finally:
        signal.signal(signal.SIGTERM, previous)
    return not any(ERROR in row for name in chosen for row in _rows(out / f"{name}.jsonl"))


def page(folder: Path) -> str:
    """Of every part that the folder holds."""
    sections: dict[str, list[Row]] = {}
    for name, part in PARTS.items():
        sections.setdefault(part.title, []).extend(_rows(folder / f"{name}.jsonl"))
    parts = ["# yb-jax on this device"]
    for title, rows in ((title, rows) for title, rows in sections.items() if rows):
        header = sorted(dict.fromkeys(key for row in rows for key in row), key=ERROR.__eq__)
        if "dtype" in header:  # Each implementation beside the others of its case.
            rows.sort(key=lambda row: [str(row.get(key, "~")) for key in header[:3]])
        lines = [[row.get(key, "") for key in header] for row in rows]
        parts += [f"## {title}", markdown_table(header, lines)]
    return "\n\n".join(parts) + "\n"


def _run(name: str, mixers: Sequence[str], path: Path, deadline: float) -> None:
    command = [sys.executable, "-m", "benchmarks.accelerator.parts", name, str(path), *mixers]
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}  # PyTorch shares it.
    environment["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {PARTS[name].flags}".strip()
    ending: Row = {ERROR: f"{name} was stopped."}
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(
            command, env=environment, stdout=log, stderr=log, start_new_session=True
        )
        try:
            drawn = 0
            while (status := process.poll()) is None and time.monotonic() < deadline:
                if (size := path.stat().st_size) != drawn:  # A timing is going on.
                    write_text(path.with_name("README.md"), page(path.parent))
                    drawn = size
                time.sleep(0.2)
            log.seek(0)
            last = log.read().strip().rpartition("\n")[2][:300]
            ending = {ERROR: f"{name} ended with status {status}: {last}"} if status else {}
            if status is None:  # A timing that gave rows has only run out of time.
                kind = ERROR if PARTS[name].is_check or not _rows(path) else "note"
                ending = {kind: f"Cut at its time limit. ONLY={name} runs it to its end."}
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            write_text(path, "".join(json.dumps(r) + "\n" for r in (*_rows(path), ending) if r))
            write_text(path.with_name("README.md"), page(path.parent))


def _rows(path: Path) -> list[Row]:
    """A part that was cut may have left half a line."""
    return [*map(json.loads, path.read_text().split("\n")[:-1])] if path.exists() else []


def main(_: Sequence[str]) -> int:
    given, out = flags.FLAGS, Path(flags.FLAGS.out).expanduser()
    try:
        is_sound = check(words(given.only), words(given.mixers), out)
    except UsageError as error:
        print(error, file=sys.stderr)
        return 2
    print(page(out))
    say(f"This page is {out / 'README.md'}")
    return 0 if is_sound else 1


if __name__ == "__main__":
    flags.DEFINE_string("only", "", f"Some of: {', '.join(PARTS)}.")
    flags.DEFINE_string("mixers", "", "The mixers to time and to train, in place of the defaults.")
    flags.DEFINE_string("out", "runs/accelerator", "Where the files go.")
    app.run(main)
