"""Parquet, through PyArrow."""

import itertools
from collections.abc import Iterator

from yb_jax.data.own.examples import add_table
from yb_jax.data.own.files import File, require_small
from yb_jax.data.own.records import Records
from yb_jax.data.own.request import Request
from yb_jax.data.own.table import Row, Table, cell_of
from yb_jax.errors import UsageError


def read(file: File, request: Request, result: Records) -> None:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise UsageError(f"{file.where} is Parquet, which needs: pip install pyarrow") from None
    try:
        with file.open() as raw, pyarrow.parquet.ParquetFile(raw, buffer_size=2**20) as parquet:
            groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
            require_small(file.where, sum(group.total_byte_size for group in groups), file.limit)

            def rows() -> Iterator[Row]:
                number, size = itertools.count(1), 0
                for batch in parquet.iter_batches(batch_size=256):
                    # A repeated value is stored once, so the metadata understates the size.
                    require_small(file.where, size := size + batch.nbytes, file.limit)
                    for values in zip(*(c.to_pylist() for c in batch.columns), strict=True):
                        yield Row(next(number), list(map(cell_of, values)))

            names = [
                "" if n.startswith("__index_level_") else n for n in parquet.schema_arrow.names
            ]
            add_table(Table(file.where, "row", names, rows, typed=True), request, result)
    except (pyarrow.ArrowException, OSError) as error:
        raise UsageError(f"{file.where} is not a whole Parquet file: {error}") from None
