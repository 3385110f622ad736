"""The formats of users' files. To add one, write its `read` in a file here and list it below."""

import re
from collections.abc import Callable
from typing import NamedTuple

from yb_jax.data.own.decoding import Text
from yb_jax.data.own.files import ZIP, File, opened_zip
from yb_jax.data.own.formats import arff, delimited, excel, fasttext, json_lines, npz, parquet, ts
from yb_jax.data.own.records import Records
from yb_jax.data.own.request import Request
from yb_jax.errors import UsageError


class Format(NamedTuple):
    """`pattern` matches the start of a text file; for a binary one, see `_signature`."""

    name: str
    suffixes: tuple[str, ...]
    pattern: str
    read: Callable[[File, Request, Records], None]
    is_table: bool = True


_COMMENTS = r"(?:\s*[#%].*\n)*\s*"
# In a folder that has one data set in several formats, the first listed here is read.
FORMATS = (
    Format(
        "UEA .ts",
        (".ts",),
        rf"(?i){_COMMENTS}@(problemname|univariate|timestamps|classlabel)",
        ts.read,
        False,
    ),
    Format("NPZ", (".npz",), r"zip:.*\.npy$", npz.read, False),
    Format("Parquet", (".parquet", ".pq"), r"binary:PAR1", parquet.read),
    Format("Excel", (".xlsx", ".xlsm"), r"zip:(?s:.*)xl/workbook", excel.read),
    Format("JSON", (".jsonl", ".ndjson", ".json"), r'\s*(\[\s*)?\{\s*"', json_lines.read),
    Format("ARFF", (".arff",), rf"(?i){_COMMENTS}@relation\s", arff.read),
    Format(
        "fastText",
        (".ft",),
        r"(.*\n){0,5}(__label__[^\s,]+\s|[^\n\t]* __label__\S+ *\n)",
        fasttext.read,
        False,
    ),
    Format("delimited text", (".tsv", ".csv", ".txt", ".data", ".dat", ""), r"", delimited.read),
)
_UNSUPPORTED = {
    r"(?s)>\S[^\n]*\n[A-Za-z*-]+\n": "FASTA. Save its sequences and labels as two columns of a CSV",
    r"binary:\xd0\xcf\x11\xe0": "an old Excel file. Save it as .xlsx or CSV",
    r"binary:\x93NUMPY": "one NumPy array. Save it with its labels by np.savez(path, x=x, y=y)",
    r"binary:\x89HDF": "HDF5. Save its arrays by np.savez(path, x=x, y=y)",
    r"binary:MATLAB": "a MATLAB file. Save its arrays by np.savez(path, x=x, y=y)",
    r"binary:\x80[\x02-\x05]": "a pickle, which can run code. Save it as CSV, Parquet or NPZ",
    r"binary:(?s:.{257})ustar": "a tar archive. Unpack it, and give the folder as --data",
    r"zip:mimetype": "an OpenDocument spreadsheet. Save it as .xlsx or CSV",
}


def format_of(file: File, encoding: str = "") -> Format | None:
    """By the content, or else by the suffix. None for a zip archive of other files."""
    signature = _signature(file, encoding)
    for pattern, what in _UNSUPPORTED.items():
        if re.match(pattern, signature):
            raise UsageError(f"{file.where} is {what}.")
    *known, last = FORMATS
    found = [f for f in known if re.match(f.pattern, signature)]
    if found or signature.startswith("zip:"):
        return found[0] if found else None
    return next((f for f in known if file.suffix in f.suffixes), last)


def _signature(file: File, encoding: str) -> str:
    """`zip:` and its members' names, `binary:` and its first bytes, or the start of its text."""
    head = file.head()
    if head.startswith(ZIP):
        with opened_zip(file) as archive:
            names = archive.namelist()
        return "zip:" + (" " if all(n.endswith(".npy") for n in names) else "\n").join(names)
    binary = "binary:" + head[:512].decode("latin-1")
    patterns = [*_UNSUPPORTED, *(f.pattern for f in FORMATS)]
    if any(re.match(pattern, binary) for pattern in patterns if pattern.startswith("binary:")):
        return binary
    return Text(file, encoding, []).start()[:20_000].removeprefix("zip:").removeprefix("binary:")
