"""`make paper`: reruns the experiments, and writes one page of verdicts with its plots."""

import collections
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
    everything = [claim for claims in results.values() for claim in claims]
    papers = collections.Counter(claim.verdict for claim in everything if claim.paper)
    ours = collections.Counter(claim.verdict for claim in everything if not claim.paper)
    parts = [
        "# The paper's controlled experiments",
        f"Written by `make paper` in {clock(seconds)} on {jax.devices()[0].device_kind}, JAX"
        f" {jax.__version__}. The paper's figures are quoted from Khilar (2026), and a row without"
        " one is a claim of ours. Thresholds and seeds are in the source.",
        f"- Of the paper's claims, {papers['holds']} hold, {papers['FAILED']} failed, and"
        f" {papers['differs']} side observations differ.\n"
        f"- Of our own, {ours['holds']} hold, {ours['FAILED']} failed, and {ours['limit']} miss"
        " their thresholds and show limits of our mixers.",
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
        for verdict, lead in (("differs", "Likely cause"), ("limit", "A limit of our mixers")):
            causes = dict.fromkeys(claim.finding for claim in claims if claim.verdict == verdict)
            parts += [f"**{lead}.** {cause}" for cause in causes]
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
