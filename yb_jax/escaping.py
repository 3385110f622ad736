"""Users' text stays text, in a spreadsheet, in Markdown and in LaTeX."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from yb_jax.console import printable

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    # At the start of a line, these would be read as part of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}


class Bold(str):
    """A table's cell that stands out."""


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which no cell is a formula. A spreadsheet reads a leading `'` as "this is text"."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()


def markdown_text(text: object) -> str:
    """One line that renders as it is written."""
    line = printable(str(text)).replace("\n", " ").replace("&", "&amp;").replace("<", "&lt;")
    # An underscore inside a word is no markup, and names such as s4d_lin should stay readable.
    markup = r"[\\`*\[\]|>#~$!@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\."
    line = re.sub(markup, r"\\\g<0>", line)
    return f"**{line}**" if isinstance(text, Bold) else line


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table with escaped cells, aligned so that it also reads in a terminal."""
    cells = [[markdown_text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def latex_text(text: object) -> str:
    line = "".join(_LATEX.get(character, character) for character in printable(str(text)))
    return rf"\textbf{{{line}}}" if isinstance(text, Bold) else line


def latex_table(header: Sequence[str], rows: Iterable[Sequence[object]], caption: str) -> str:
    """A `table` with escaped cells, which needs no package."""
    top, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in (header, *rows))
    lines = [r"\begin{table}", r"\centering\small", rf"\caption{{{latex_text(caption)}}}"]
    lines += [rf"\begin{{tabular}}{{{'l' * len(header)}}}", r"\hline", top, r"\hline", *body]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str) or re.fullmatch(r"[-+]?\d+(\.\d+)?", cell):
        return cell
    cell = cell.replace("\r", "\n")
    return "'" + cell if re.match(r"[\t\n]|\s*[-=+@\uff1d\uff0b\uff0d\uff20]", cell) else cell
