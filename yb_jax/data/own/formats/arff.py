"""Weka's ARFF, with the relational attribute that holds the UEA archive's channels.

SciPy's reader takes no strings, and holds every value as a Python object.
"""

import itertools
import re
from collections.abc import Iterator
from typing import Any

from yb_jax.data.own import names as known
from yb_jax.data.own.decoding import Text
from yb_jax.data.own.examples import add_table
from yb_jax.data.own.files import File
from yb_jax.data.own.numbers import parse_numbers
from yb_jax.data.own.records import Records, stacked
from yb_jax.data.own.request import Request
from yb_jax.data.own.table import Row, Table
from yb_jax.errors import UsageError

_ATTRIBUTE = re.compile(r"""@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(.*)""", re.IGNORECASE)


def read(file: File, request: Request, result: Records) -> None:
    text = Text(file, request.options.encoding, result.notes)
    names, kinds, nested, start = [], [], False, 0
    for line in map(str.strip, text.lines()):
        start += 1
        if line.lower() == "@data":
            break
        if line.lower().startswith("@end"):
            nested = False
        elif not nested and (attribute := _ATTRIBUTE.match(line)):
            names.append(attribute[1].strip("'\""))
            kinds.append(attribute[2].lower())
            nested = kinds[-1].startswith("relational")
    if not names:
        raise UsageError(f"{file.where} declares no @attribute, so it is not ARFF. Rename it.")
    nominal = [index for index, kind in enumerate(kinds) if kind.startswith("{")]
    named = [index for index in nominal if known.plain(names[index]) in known.LABEL_NAMES]
    label = max(named or nominal, default=None)
    relational = [index for index, kind in enumerate(kinds) if kind.startswith("relational")]

    def rows() -> Iterator[Row]:
        for number, line in itertools.islice(
            enumerate(map(str.strip, text.lines()), 1), start, None
        ):
            where = f"{file.where}, line {number}"
            if line.startswith("{"):
                raise UsageError(f"{where} is sparse ARFF, which is not supported. Save it dense.")
            if line and not line.startswith("%"):
                cells: list[Any] = _cells(line)
                if len(cells) != len(names):
                    raise UsageError(
                        f"{where} has {len(cells)} values for {len(names)} attributes."
                    )
                for index in relational:
                    channels = [
                        parse_numbers(c.split(","), ".", where) for c in cells[index].split("\n")
                    ]
                    cells[index] = stacked(channels, where).tolist()
                if label is not None and cells[label] == "?":
                    cells[label] = ""
                yield Row(number, cells)

    add_table(Table(file.where, "line", names, rows, typed=True, label=label), request, result)


def _cells(line: str) -> list[str]:
    if "'" not in line and '"' not in line:
        return [cell.strip() for cell in line.split(",")]
    cells = re.findall(r"""\s*('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^,]*?)\s*,""", line + ",")
    escapes = {"n": "\n", "t": "\t", "r": "\r"}
    return [
        re.sub(r"\\(.)", lambda found: escapes.get(found[1], found[1]), cell[1:-1])
        if cell.startswith(("'", '"'))
        else cell
        for cell in cells
    ]
