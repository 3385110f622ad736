"""Text from a model of bytes, or ids from a model of tokens."""

import codecs
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from yb_jax.data.preprocessing import text_bytes
from yb_jax.errors import UsageError
from yb_jax.models import sample
from yb_jax.models.tokens import checked_tokens

_BYTES = 256  # Also the token that stands before a text.


def continuations(
    model: Any, variables: Any, prompts: Sequence[str], length: int = 200, *how: Any, **named: Any
) -> Iterator[list[str]]:
    """After each byte, the text that it completes for each prompt. The rest goes to `sample`."""
    if not all(isinstance(prompt, str) for prompt in prompts):
        raise UsageError("This run models text, so a prompt is a string, or a list of strings.")
    encoded = [[_BYTES, *text_bytes(prompt).tolist()] for prompt in prompts]
    tokens = sample(model, variables, encoded, length, *how, **named)
    decoders = [codecs.getincrementaldecoder("utf-8")("replace") for _ in prompts]

    def pieces() -> Iterator[list[str]]:
        for row in tokens:
            yield [showable(d.decode(bytes([b]))) for d, b in zip(decoders, row, strict=True)]
        yield [decoder.decode(b"", final=True) for decoder in decoders]

    return pieces()


def id_continuations(
    model: Any, variables: Any, prompts: Sequence[Any], length: int = 200, *how: Any, **named: Any
) -> Iterator[list[list[int]]]:
    """Likewise for token ids: after each token, a list of that one for each prompt."""
    size = model.num_classes
    encoded = [[size, *checked_tokens(prompt, size).tolist()] for prompt in prompts]
    tokens = sample(model, variables, encoded, length, *how, **named)
    return ([[int(token)] for token in row] for row in tokens)


def showable(text: str) -> str:
    """Replaces control characters but for new lines and tabs, which could drive a terminal."""
    return "".join(
        "\ufffd" if unicodedata.category(c) in ("Cc", "Cs") and c not in "\n\t" else c for c in text
    )
