"""Parquet and .npy."""

import tokenize
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import crc32c
import numpy as np
import pyarrow as pa

from streambal import limits
from streambal.engine.protocols import Batch, Position
from streambal.errors import InputError, StateError
from streambal.features import arrow
from streambal.features.cells import Column
from streambal.features.names import Header

from . import dialect
from .chunks import Input, Stopped
from .reader import Reader

_BATCH_CELLS = 1 << 19
_CHECKSUM_BYTES = 1 << 17  # stays in the processor's cache between the read and the sum


def _flattened(table: Any) -> Any:
    """Nested fields become columns named parent.child."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


class ColumnarReader(Reader):
    """These files cannot grow, so a position is a row count and a checksum of the whole file."""

    rows: int

    def __init__(self, source: Input, *, checksummed: bool) -> None:
        self.source, self.crc, self.done = source, 0, 0
        source.file.seek(0)
        while checksummed and (chunk := source.file.read(_CHECKSUM_BYTES)):
            self.crc = crc32c.crc32c(chunk, self.crc)
        source.file.seek(0)

    @abstractmethod
    def _tables(self, size: int) -> Iterator[Any]: ...

    def tables(self) -> Iterator[Any]:
        return self._tables(max(64, min(1 << 16, _BATCH_CELLS // max(1, len(self.names)))))

    @cached_property
    def header(self) -> Header:
        schema = self.schema()
        return Header(_flattened(pa.Table.from_batches([], schema)).column_names)

    def require(self, wanted: Sequence[str]) -> None:
        dialect.require_columns(self.source.name, self.header.names, wanted)

    def batches(self, wanted: Sequence[str], position: Position) -> Iterator[Batch]:
        if position and position["crc"] != self.crc:
            raise StateError(f"{self.source.name} has changed since the state read it")
        return self._batches_after(position["rows"] if position else 0)

    def _batches_after(self, skipped: int) -> Iterator[Batch]:
        try:
            for table in self.tables():
                if self.source.stopping.is_set():
                    raise Stopped
                first, self.done = max(self.done, skipped), self.done + table.num_rows
                if self.done > first:
                    yield ColumnarBatch(self, table.slice(table.num_rows - (self.done - first)), first)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.source.name}, after row {self.done}: {error}") from None


class ParquetReader(ColumnarReader):
    format = "parquet"

    def __init__(self, source: Input, *, checksummed: bool) -> None:
        import pyarrow.parquet

        super().__init__(source, checksummed=checksummed)
        try:
            self._file = pyarrow.parquet.ParquetFile(source.path or source.file, buffer_size=1 << 18, pre_buffer=False)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{source.name} cannot be read as Parquet: {error}") from None
        self.names, self.rows = self._file.schema_arrow.names, self._file.metadata.num_rows

    def schema(self) -> Any:
        return self._file.schema_arrow

    def _tables(self, size: int) -> Iterator[Any]:
        # One row group at a time: a reader over the whole file keeps every group's buffers.
        for group in range(self._file.num_row_groups):
            for batch in self._file.iter_batches(size, row_groups=[group], use_threads=False):
                yield pa.Table.from_batches([batch])


class NpyReader(ColumnarReader):
    """A matrix with a row an item. Its columns are named 0, 1, …"""

    format = "npy"

    def __init__(self, source: Input, *, checksummed: bool) -> None:
        super().__init__(source, checksummed=checksummed)
        matrix = self._mapped()
        self.rows = len(matrix)
        self._dtype = (
            np.dtype(np.float64)
            if matrix.itemsize > 8
            else np.promote_types(matrix.dtype, "f4" if matrix.dtype.kind == "f" else "u1")
        )
        self.names = [str(index) for index in range(min(matrix.shape[1], limits.COLUMNS + 1))]

    def _mapped(self) -> Any:
        try:
            matrix = np.load(self.source.path or "", mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError, OSError, tokenize.TokenError) as error:
            raise InputError(f"{self.source.name} cannot be read as a .npy file of numbers: {error}") from None
        if not isinstance(matrix, np.ndarray) or matrix.ndim not in (1, 2) or matrix.dtype.kind not in "biuf":
            raise InputError(f"{self.source.name} must hold a matrix of real numbers, with a row for each item")
        return matrix[:, np.newaxis] if matrix.ndim == 1 else matrix

    def schema(self) -> Any:
        return pa.schema([(name, pa.from_numpy_dtype(self._dtype)) for name in self.names])

    def _tables(self, size: int) -> Iterator[Any]:
        for start in range(0, self.rows, size):
            # Mapped afresh each time, so that the pages already read do not stay in memory.
            columns = np.array(self._mapped()[start : start + size].T, dtype=self._dtype, order="C")
            yield pa.Table.from_arrays([arrow.from_numpy(column) for column in columns], self.names)


class ColumnarBatch(Batch):
    def __init__(self, reader: ColumnarReader, table: Any, first: int) -> None:
        self._reader, self._table, self._first, self._flat = reader, table, first, _flattened(table)

    def __len__(self) -> int:
        return int(self._table.num_rows)

    def column(self, name: str) -> Column:
        return arrow.joined(self._flat.column(self._reader.header.index(name)).chunks)

    def arrow_table(self) -> Any:
        return self._table

    @cached_property
    def _records(self) -> list[dict[str, Any]]:
        return list(self._table.to_pylist())

    def record(self, row: int) -> Mapping[str, Any]:
        return self._records[row]

    def place(self, row: int) -> str:
        return f"{self._reader.source.name}, row {self._first + row + 1}"

    def position(self, rows: int) -> Position:
        return {"rows": self._first + rows, "crc": self._reader.crc}
