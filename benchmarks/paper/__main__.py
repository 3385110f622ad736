"""`make paper`: reruns the experiments, and writes one page of verdicts with its plots."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
from absl import app, flags, logging

from benchmarks.paper import baselines, integrability, length, transport
from benchmarks.paper.claims import Claim
from yb_jax.cli.flags import words
from yb_jax.console import clock, say
from yb_jax.errors import UsageError, require_choice
from yb_jax.escaping import markdown_table
from yb_jax.files import write_text

# Each experiment, with its title and its plots.
EXPERIMENTS: dict[str, tuple[Callable[[Path], list[Claim]], str, tuple[str, ...]]] = {
    "primitive": (integrability.primitive, "The integrable primitive", ()),
    "gate": (integrability.gate, "Learning a gate", ()),
    "depth": (integrability.depth, "Depth stability", ("depth",)),
    "transfer": (integrability.transfer, "Commuting transfer matrices", ()),
    "init": (transport.initialisation, "Initialisation", ()),
    "anytime": (transport.anytime, "Anytime inference", ("anytime",)),
    "attention": (transport.attention, "Against attention", ()),
    "length": (length.length, "Length generalisation", ("length", "dispersion")),
    "memory": (baselines.memory, "Memory", ()),
    "recall": (baselines.recall, "Recall", ()),
}


def reproduce(names: Sequence[str], out: Path) -> int:
    """Returns 1 if a claim failed."""
    for name in names:
        require_choice("experiment", name, EXPERIMENTS)
    out.mkdir(parents=True, exist_ok=True)
    began, results = time.monotonic(), {}
    for index, name in enumerate(names):
        say(f"[{index + 1}/{len(names)}] {name}, at {clock(time.monotonic() - began)}")
        results[name] = EXPERIMENTS[name][0](out)
        jax.clear_caches()
    text = page(results, time.monotonic() - began)
    write_text(out / "README.md", text)
    print(text)
    say(f"The page and its plots are in {out}")
    return int(any(claim.verdict == "FAILED" for claims in results.values() for claim in claims))


def page(results: Mapping[str, list[Claim]], seconds: float) -> str:
    verdicts = [claim.verdict for claims in results.values() for claim in claims]
    parts = [
        "# The paper's controlled experiments",
        f"Written by `make paper` in {clock(seconds)} on {jax.devices()[0].device_kind}, JAX"
        f" {jax.__version__}. {verdicts.count('holds')} claims hold, {verdicts.count('FAILED')}"
        f" failed, and {verdicts.count('differs')} side observations differ. The paper's figures"
        " are quoted from Khilar (2026); a claim without one is ours. Thresholds and seeds are"
        " fixed in the source.",
    ]
    for name, claims in results.items():
        _, title, plots = EXPERIMENTS[name]
        rows = [
            [c.statement, c.paper, f"{float(c.ours):.4g}", c.threshold, c.verdict] for c in claims
        ]
        parts += [
            f"## {title} (`ONLY={name}`)",
            markdown_table(["claim", "the paper's", "ours", "threshold", "verdict"], rows),
        ]
        causes = dict.fromkeys(claim.finding for claim in claims if claim.verdict == "differs")
        parts += [f"**Finding, likely cause.** {cause}" for cause in causes]
        parts += [f"![{plot}]({plot}.png)" for plot in plots]
    return "\n\n".join(parts) + "\n"


def main(_: Sequence[str]) -> int:
    logging.set_verbosity(logging.WARNING)
    try:
        return reproduce(words(flags.FLAGS.only) or list(EXPERIMENTS), Path(flags.FLAGS.out))
    except UsageError as error:
        print(error, file=sys.stderr)
        return 2


if __name__ == "__main__":
    flags.DEFINE_string("only", "", f"Some of: {', '.join(EXPERIMENTS)}.")
    flags.DEFINE_string("out", "runs/experiments", "Where the page goes.")
    app.run(main)
