"""fastText's lines: `__label__NAME` before or after the text."""

import re

from yb_jax.data.own.decoding import Text
from yb_jax.data.own.files import File
from yb_jax.data.own.records import Records, label_text
from yb_jax.data.own.request import Request
from yb_jax.errors import UsageError

_LABEL = re.compile(r"(?:^|\s+)__label__([^\s,]+)(?:\s*,\s|\s*)")


def read(file: File, request: Request, result: Records) -> None:
    result.expect("text", file.where)
    result.facts |= {"label": "after __label__", "inputs": "the rest of each line"}
    for number, line in enumerate(Text(file, request.options.encoding, result.notes).lines(), 1):
        if line.strip():
            labels, where = _LABEL.findall(line), f"{file.where}, line {number}"
            if request.labelled and len(labels) > 1:
                raise UsageError(f"{where} has {len(labels)} labels. Keep one for each text.")
            label = label_text(labels[0], where) if labels and request.labelled else None
            result.add(
                f"{file.where}, line", number, _LABEL.sub(" ", line).strip(), label, request.split
            )
