"""What was understood of a data set, in a few lines."""

import numpy as np

from yb_jax.data.dataset import Dataset
from yb_jax.data.period import measure_period
from yb_jax.data.source import CLASSIFICATION, LANGUAGE, PER_STEP, SPLITS

_CLASSES_SHOWN = 12


def describe(dataset: Dataset) -> str:
    layout = dataset.preprocessing.layout
    parts = dict(zip(SPLITS, (dataset.train, dataset.val, dataset.test), strict=True))
    lines = {"format": layout.facts.get("format", layout.origin)}
    if layout.is_numeric:
        each = zip(layout.label_names, layout.target_mean, layout.target_scale, strict=True)
        lines["label"] = layout.facts.get("label", "as published")
        lines["numbers"] = ", ".join(f"{name!r} {mean:.4g} ± {sd:.4g}" for name, mean, sd in each)
    elif layout.objective in (CLASSIFICATION, PER_STEP):
        counts = np.sum([part.label_counts() for part in parts.values()], axis=0)
        classes = [
            f"{name!r} {count:,}" for name, count in zip(layout.label_names, counts, strict=True)
        ]
        more = ", ..." if len(classes) > _CLASSES_SHOWN else ""
        lines["label"] = layout.facts.get("label", "as published")
        lines["classes"] = f"{len(classes):,}: {', '.join(classes[:_CLASSES_SHOWN])}{more}"
    if layout.objective == PER_STEP:
        lines["label"] += ", at each step"
    if "inputs" in layout.facts:
        lines["inputs"] = layout.facts["inputs"]
    shortest, longest = (int(f(dataset.train.lengths)) for f in (np.min, np.max))
    length = f"length {layout.length:,}"
    if layout.objective != LANGUAGE and (shortest, longest) != (layout.length, layout.length):
        length += f" (cut or padded from {shortest:,} to {longest:,})"
    lines["read as"] = {
        "text": f"text in bytes, {length}",
        "tokens": f"tokens from a vocabulary of {layout.vocab_size}, {length}",
    }.get(layout.kind, f"{layout.kind}, {length}, {layout.channels:,} channel(s)")
    lines["read as"] += ", with documents kept apart" if layout.packed else ""
    windows = " windows" if layout.objective == LANGUAGE else ""
    lines["splits"] = ", ".join(f"{len(part):,} {name}" for name, part in parts.items()) + windows
    if period := measure_period(dataset.train):
        lines["period"] = f"{period:,} steps"
    topics = ("groups", "windows", "documents", *SPLITS)
    lines |= {topic: layout.facts[topic] for topic in topics if topic in layout.facts}
    lines["left out"] = layout.facts.get("left out", "nothing")
    return "\n".join(f"{topic + ':':<10} {text}" for topic, text in lines.items())
