"""A language model's loss against the position in its window, which shows who uses the context."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import optax

from yb_jax.comparison.report.style import (
    add_legend,
    log_lengths,
    new_panels,
    save_figure,
    style_of,
)
from yb_jax.comparison.report.tables import NO_MIXING, SHORT_REACH
from yb_jax.data import load_dataset
from yb_jax.training import Run

_LOGITS_AT_ONCE = 2**23


def bits_by_position(run: Run) -> dict[int, float]:
    """The test loss at position 1, at 2, at 3 and 4, at 5 to 8 and so on, by each band's last."""
    test, layout = load_dataset(run.config).test, run.preprocessing.layout
    losses, counts = np.zeros((2, layout.length))
    parts = math.ceil(len(test) * layout.length * layout.num_classes / _LOGITS_AT_ONCE)
    for chosen in np.array_split(test.chosen, min(parts, len(test))):
        some = dataclasses.replace(test, chosen=chosen)
        logits, labels = run.scorer.logits(run.variables, some), some.labels
        each = optax.softmax_cross_entropy_with_integer_labels(logits, np.maximum(labels, 0))
        losses += np.where(labels >= 0, each, 0).sum(0) / math.log(2)
        counts += (labels >= 0).sum(0)
    ends = sorted({min(2**n, layout.length) for n in range(layout.length.bit_length() + 1)})
    return {
        end: float(losses[start:end].sum() / counts[start:end].sum())
        for start, end in itertools.pairwise([0, *ends])
    }


def plot(curves: Mapping[str, Sequence[Mapping[int, float]]], path: Path) -> None:
    """Means over the seeds; then less the control, since some positions hold harder bytes."""
    ends = list(next(iter(curves.values()))[0])
    means = {m: np.mean([list(s.values()) for s in seeds], axis=0) for m, seeds in curves.items()}
    shown = {"test bits per byte": means}
    if SHORT_REACH in means:
        gaps = {m: bits - means[SHORT_REACH] for m, bits in means.items() if m != NO_MIXING}
        shown[f"the same, less {SHORT_REACH}'s"] = gaps
    figure, panels = new_panels(len(shown))
    for panel, (name, lines) in zip(panels, shown.items(), strict=True):
        for mixer, bits in lines.items():
            panel.plot(ends, bits, **style_of(mixer))
        panel.set(xlabel="position in the window, up to", ylabel=name)
        log_lengths(panel, ends)
    add_legend(figure)
    save_figure(figure, path)
