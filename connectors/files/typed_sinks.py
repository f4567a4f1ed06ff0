"""Parquet and .npy outputs, whose footer or header is written when the run ends."""

import io
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa

from streambal.config import Settings
from streambal.engine.fields import AddedFields
from streambal.engine.protocols import Outcome, Position, Span
from streambal.errors import ConfigError, InputError
from streambal.features import arrow

from .columnar import ColumnarBatch
from .delimited import DelimitedBatch
from .jsonlines import table_of
from .output import Output
from .reader import Reader
from .spool import Part, Spool, without_rejects

PARTIAL_SUFFIX = ".partial"
_ROW_GROUP_BYTES = 16 << 20
_NPY_HEADER = 128


def _answered_table(span: Span, outcome: Outcome, schema: Any) -> Any:
    """The span's good records, as a table of this schema."""
    batch = span.batch
    if isinstance(batch, ColumnarBatch | DelimitedBatch):
        return without_rejects(batch.arrow_table().slice(span.start, span.size), outcome.codes)
    rows, place = np.flatnonzero(outcome.codes >= 0), f"{batch.place(span.start)} or after"
    table = table_of([batch.record(span.start + row) for row in rows.tolist()], place)
    try:
        if pa.unify_schemas([schema, table.schema], promote_options="permissive") != schema:
            raise pa.ArrowInvalid("a field or type is not in the first records")
        columns = [
            table[f.name].cast(f.type) if f.name in table.column_names else pa.nulls(len(rows), f.type) for f in schema
        ]
    except pa.ArrowException as error:
        raise InputError(
            f"{place}: the records do not fit the output's columns ({error}); write JSON Lines instead"
        ) from None
    return pa.Table.from_arrays(columns, schema=schema)


class ParquetSink:
    """Parquet cannot be cut back and continued, so a run with state keeps a spool, and a restart begins with that."""

    def __init__(self, settings: Settings, fields: AddedFields, position: Position, reader: Reader) -> None:
        self._path, self._fields, self._input_schema = str(settings.output), fields, reader.schema()
        self._added = [
            pa.field(*pair) for pair in zip(fields.names, (pa.string(), pa.float64(), pa.int64()), strict=False)
        ]
        self._schema = pa.schema([*self._input_schema, *self._added], self._input_schema.metadata)
        self._spool = Spool(settings.state, position, reader) if settings.state else None
        self._writer = _RowGroups(self._path + (PARTIAL_SUFFIX if self._spool else ""), self._schema)
        for part in self._spool.parts() if self._spool else ():
            self._add(part)

    def write(self, span: Span, outcome: Outcome) -> None:
        rows = [self._fields.values(answer) for answer in outcome.answers]
        columns = [pa.array([row[index] for row in rows], field.type) for index, field in enumerate(self._added)]
        answers = pa.Table.from_arrays(columns, schema=pa.schema(self._added))
        part = Part(outcome.codes, answers, _answered_table(span, outcome, self._input_schema))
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


class NpySink:
    """The input's matrix, with the arm's index as a last column."""

    def __init__(self, settings: Settings, fields: AddedFields, position: Position, reader: Reader) -> None:
        self._schema = reader.schema()
        if not all(pa.types.is_floating(kind) or pa.types.is_integer(kind) for kind in self._schema.types):
            raise ConfigError("output: .npy holds only numbers, so it needs a .npy or all-numeric Parquet input")
        if settings.event or settings.phases or settings.change_arms:
            raise ConfigError("output: .npy gives arms by index, so the arms must not change")
        self._indices = {name: index for index, name in enumerate(settings.arms)}
        self._output = Output(settings.output, position, durable=bool(settings.state), header_size=_NPY_HEADER)
        if self._output.is_new:
            self._output.write(self._header())

    def _header(self) -> bytes:
        width, buffer = len(self._schema) + 1, io.BytesIO()
        shape = max(0, self._output.size - _NPY_HEADER) // (8 * width), width
        # numpy pads the header so that the row count can grow in place.
        np.lib.format.write_array_header_1_0(buffer, {"descr": "<f8", "fortran_order": False, "shape": shape})
        return buffer.getvalue()

    def write(self, span: Span, outcome: Outcome) -> None:
        table, codes = _answered_table(span, outcome, self._schema), outcome.codes[outcome.codes >= 0]
        if len(codes):
            columns = [arrow.plain_numbers(arrow.joined(column.chunks), None) for column in table.columns]
            arms = np.array([self._indices.get(answer.arm, -1) for answer in outcome.answers])[codes]
            self._output.write(np.column_stack([*columns, arms]).astype("<f8").tobytes())

    def position(self) -> Position:
        return self._output.position()

    def close(self) -> None:
        self._output.overwrite_start(self._header())
        self._output.close()
