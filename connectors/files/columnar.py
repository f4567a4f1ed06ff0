"""What the readers of typed, binary formats have in common."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import crc32c
import pyarrow as pa

from streambal.engine.records.batch import Batch, Position
from streambal.errors import InputError, StateError
from streambal.features import arrow
from streambal.features.cells import Column
from streambal.features.names import Header
from streambal.features.sampling import Sample

from . import dialect
from .chunks import Stopped
from .format import Opened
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

    def __init__(self, opened: Opened) -> None:
        source, checksummed = opened.source, bool(opened.settings.state)
        self.source, self.crc, self.done = source, 0, 0
        source.file.seek(0)
        while checksummed and (chunk := source.file.read(_CHECKSUM_BYTES)):
            self.crc = crc32c.crc32c(chunk, self.crc)
        source.file.seek(0)

    @abstractmethod
    def _tables(self, size: int) -> Iterator[Any]: ...

    def tables(self) -> Iterator[Any]:
        return self._tables(max(64, min(1 << 16, _BATCH_CELLS // max(1, len(self.names)))))

    def progress(self) -> tuple[int, int]:
        return self.done, self.rows

    @cached_property
    def header(self) -> Header:
        schema = self.schema()
        return Header(_flattened(pa.Table.from_batches([], schema)).column_names)

    def require(self, wanted: Sequence[str]) -> None:
        dialect.require_columns(self.source.name, self.header.names, wanted)

    def has(self, name: str) -> bool:
        return name in self.header

    def sample(self, columns: Sequence[str]) -> Sample:
        try:
            first = ColumnarBatch(
                self, next(self.tables(), pa.Table.from_batches([], self.schema()))[: dialect.SAMPLE_ROWS], 0
            )
        except (pa.ArrowException, OSError):
            return {}  # reading it in earnest gives the error
        found = {name: first.column(name) for name in columns} if len(first) else {}
        return {name: arrow.as_list(column) for name, column in found.items() if arrow.is_text(column)}

    def batches(self, wanted: Sequence[str], position: Position) -> Iterator[Batch]:
        if position and position["crc"] != self.crc:
            raise StateError(
                f"{self.source.name} has changed since the state read it. "
                "To go on with a new file, pass --next-input and a new --output"
            )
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
        columns = map(arrow.as_list, self._table.columns)
        return [dict(zip(self._table.column_names, row, strict=True)) for row in zip(*columns, strict=True)]

    def record(self, row: int) -> Mapping[str, Any]:
        return self._records[row]

    def place(self, row: int) -> str:
        return f"{self._reader.source.name}, row {self._first + row + 1}"

    def position(self, rows: int) -> Position:
        return {"rows": self._first + rows, "crc": self._reader.crc}
