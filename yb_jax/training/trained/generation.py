"""Text from a model of bytes."""

import codecs
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from yb_jax.data.preprocessing import START, text_bytes
from yb_jax.models import sample


def continuations(
    model: Any, variables: Any, prompts: Sequence[str], length: int = 200, *how: Any, **named: Any
) -> Iterator[list[str]]:
    """After each byte, the text that it completes for each prompt. The rest goes to `sample`."""
    encoded = [[START, *text_bytes(prompt).tolist()] for prompt in prompts]
    tokens = sample(model, variables, encoded, length, *how, **named)
    decoders = [codecs.getincrementaldecoder("utf-8")("replace") for _ in prompts]

    def pieces() -> Iterator[list[str]]:
        for row in tokens:
            yield [showable(d.decode(bytes([b]))) for d, b in zip(decoders, row, strict=True)]
        yield [decoder.decode(b"", final=True) for decoder in decoders]

    return pieces()


def showable(text: str) -> str:
    """Replaces control characters but for new lines and tabs, which could drive a terminal."""
    return "".join(
        "\ufffd" if unicodedata.category(c) in ("Cc", "Cs") and c not in "\n\t" else c for c in text
    )
