"""Parquet. An output's footer is written when the run ends."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pyarrow as pa

from streambal.engine.records.batch import Outcome, Position, Span
from streambal.errors import InputError
from streambal.features import arrow

from ..columnar import ColumnarReader
from ..format import Format, Opened, Target
from ..spool import Part, Spool
from ..typed import answered_table

PARTIAL_SUFFIX = ".partial"
_ROW_GROUP_BYTES = 16 << 20


class ParquetReader(ColumnarReader):
    def __init__(self, opened: Opened) -> None:
        import pyarrow.parquet

        super().__init__(opened)
        source = opened.source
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


class ParquetSink:
    """Parquet cannot be cut back and continued, so a run with state keeps a spool, and a restart begins with that."""

    def __init__(self, target: Target) -> None:
        settings, fields, position, reader, *_ = target
        assert reader
        self._path, self._fields, self._input_schema = str(settings.output), fields, reader.schema()
        self._schema = pa.schema([*self._input_schema, *fields.table([]).schema], self._input_schema.metadata)
        self._spool = Spool(settings.state, position, reader) if settings.state else None
        self._writer = _RowGroups(self._path + (PARTIAL_SUFFIX if self._spool else ""), self._schema)
        for part in self._spool.parts() if self._spool else ():
            self._add(part)

    def write(self, span: Span, outcome: Outcome) -> None:
        answers = self._fields.table(outcome.answers)
        part = Part(outcome.codes, answers, answered_table(span, outcome, self._input_schema))
        if self._spool:
            self._spool.add(part)
        self._add(part)

    def _add(self, part: Part) -> None:
        if part.records.num_rows:
            added = arrow.take(part.answers, part.codes[part.codes >= 0])
            self._writer.add(pa.Table.from_arrays([*part.records.columns, *added.columns], schema=self._schema))

    def position(self) -> Position:
        return self._spool.position() if self._spool else None

    def close(self) -> None:
        if self._spool:
            self._spool.close()
        self._writer.close()
        if self._spool:
            os.replace(self._path + PARTIAL_SUFFIX, self._path)


class _RowGroups:
    def __init__(self, path: str, schema: Any) -> None:
        import pyarrow.parquet

        # Trying a dictionary on floats is most of the cost of writing them, and it seldom fits.
        repetitive = [
            field.name
            for field in schema
            if not pa.types.is_floating(field.type) or field.name.endswith("_probability")
        ]
        self._writer = pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=repetitive)
        self._tables: list[Any] = []
        self._bytes = 0
        # Encoding a group overlaps with assigning the next.
        self._worker = ThreadPoolExecutor(1, "streambal-parquet")
        self._writing = self._worker.submit(lambda: None)

    def add(self, table: Any) -> None:
        self._tables.append(table)
        self._bytes += table.nbytes
        if self._bytes >= _ROW_GROUP_BYTES:
            self._flush()

    def _flush(self) -> None:
        tables, self._tables, self._bytes = self._tables, [], 0
        self._writing.result()
        if tables:
            self._writing = self._worker.submit(self._writer.write_table, pa.concat_tables(tables))

    def close(self) -> None:
        with self._writer, self._worker:
            self._flush()
            self._writing.result()


FORMAT = Format(
    "parquet", ("parquet", "pq"), ParquetReader, ParquetSink, magic=(b"PAR1",), unfinished_suffix=PARTIAL_SUFFIX
)
