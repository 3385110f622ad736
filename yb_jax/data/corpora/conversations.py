"""A table's cell as a document. A conversation becomes a line `ROLE: TEXT` for each turn."""

import contextlib
import json
from typing import Any

from yb_jax.data.own.names import plain
from yb_jax.errors import UsageError

CONVERSATION_NAMES = ("messages", "conversations", "conversation")
_SPEAKERS, _WORDS = ("role", "from"), ("content", "value", "text")


def as_document(cell: Any, column: str, where: str) -> str:
    if isinstance(cell, str) and plain(column) in CONVERSATION_NAMES and cell.startswith("[{"):
        with contextlib.suppress(ValueError):  # A CSV holds the list as JSON.
            cell = json.loads(cell)
    if not isinstance(cell, list | dict):
        return cell or ""
    if isinstance(cell, dict) or not all(isinstance(turn, str | dict) for turn in cell):
        raise UsageError(f"{where}: the document is not a text. Check --text_column.")
    return "\n".join(map(_said, cell))


def _said(part: Any) -> str:
    """Whatever is not words, such as a call of a tool, stays as JSON."""
    if isinstance(part, list):
        return " ".join(map(_said, part))
    if not isinstance(part, dict):
        return part if isinstance(part, str) else json.dumps(part, default=str)
    given = {key: value for key, value in part.items() if value is not None and key != "type"}
    speaker = [f"{given.pop(key)}:" for key in _SPEAKERS if key in given]
    words = [_said(given.pop(key)) for key in _WORDS if key in given]
    rest = [json.dumps(given, ensure_ascii=False, default=str)] if given else []
    return " ".join([*speaker, *words, *rest])
