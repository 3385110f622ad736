"""`make speed`: measures, and writes `speed.json`, `speed.md` and `speed.png`."""

import contextlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl import app, flags

from benchmarks.speed import (
    cases,
    cells,
    kernels,
    live,
    measure,
    packing,
    page,
    steps,
    sweeps,
    trainer,
)
from benchmarks.speed.cases import Case
from yb_jax.cli.flags import words
from yb_jax.errors import RunError, UsageError, require_choice, require_positive
from yb_jax.files import write_json, write_text
from yb_jax.layers import Guarantee
from yb_jax.training.settings.suitability import mixers_with

_PARTS = (
    "step",
    "mixer",
    "length",
    "decode",
    "start",
    "sweep",
    "kernel",
    "packing",
    "trainer",
    "live",
)
# Batch, width and length, beside the usual sizes.
_MORE_SHAPES = {"yb": [(24, 96, 1024), (24, 64, 784)], "lru": [(2, 64, 16384)]}


def benchmark(mixers: Sequence[str], parts: Sequence[str], repeats: int, out: Path) -> None:
    require_positive(repeats=repeats)
    for mixer in mixers:
        require_choice("mixer", mixer, cases.MIXERS)
    for part in parts:
        require_choice("part", part, _PARTS)
    out.mkdir(parents=True, exist_ok=True)
    with contextlib.closing(measure.Bench()) as bench:
        found: dict[str, Any] = {"format": 1, "environment": bench.environment}
        found["comparisons"] = [
            bench.compare(case, repeats) for case in _cases(mixers) if "mixer" in parts
        ]
        found["scaling"] = {
            mixer: bench.scaling(mixer, repeats) for mixer in mixers if "length" in parts
        }
        streaming = [
            mixer
            for mixer in mixers_with(Guarantee.CAUSAL)
            if mixer in mixers and "decode" in parts
        ]
        found["decoding"] = {mixer: bench.decoding(mixer) for mixer in streaming}
    if "step" in parts and {*mixers} & {*cells.MIXERS}:
        found["steps"] = steps.measure(mixers, repeats, found["environment"]["platform"])
    if "start" in parts:
        found["paper_step_bytes"] = measure.paper_step_bytes()
        found["seconds_to_first_step"] = measure.seconds_to_first_step()
    if "sweep" in parts:
        found["sweep"] = sweeps.measure()
    if "kernel" in parts and found["environment"]["platform"] == "cpu":
        found["kernel"] = kernels.measure(repeats)
    if "packing" in parts:
        found["packing"] = packing.measure(repeats)
    if "trainer" in parts:
        found["trainer"] = trainer.measure(repeats)
    if "live" in parts:
        found["live"] = live.measure(repeats)
    write_json(out / "speed.json", found)
    write_text(out / "speed.md", page.report(found))
    if found["scaling"]:
        page.plot(found["scaling"], out / "speed.png")
    print(page.report(found))


def _cases(mixers: Sequence[str]) -> list[Case]:
    # The two matrix flows are meant for short sequences: they join the length part alone.
    return [
        Case(mixer, *shape, form=form)
        for mixer in mixers
        if mixer not in ("yb_dense", "yb_local")
        for shape in (*((*size, 1024) for size in measure.SIZES), *_MORE_SHAPES.get(mixer, []))
        for form in cases.FORMS.get(mixer, [""])
    ]


def main(_: Sequence[str]) -> int:
    given = flags.FLAGS
    mixers = words(given.mixers) or cases.MIXERS
    try:
        benchmark(mixers, words(given.only) or _PARTS, given.repeats, Path(given.out))
    except (UsageError, RunError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    return 0


if __name__ == "__main__":
    flags.DEFINE_string("mixers", "", "The mixers to time; all by default.")
    flags.DEFINE_string("only", "", f"Some of: {', '.join(_PARTS)}.")
    flags.DEFINE_integer(
        "repeats", 5, "Timed rounds. A mixer gets three times as many, and a step six."
    )
    flags.DEFINE_string("out", "runs/speed", "Where the files go.")
    app.run(main)
