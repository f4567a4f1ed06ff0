"""What a run with state keeps, so that a restart can write its Parquet output again.

The file is a sequence of Arrow IPC streams. Each part has one of codes, one of answers, and one of records. The
records are left out if the input is Parquet or .npy, which cannot change and is quick to read again.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streambal import codec
from streambal.arrays import Ints
from streambal.engine.records.batch import Position
from streambal.features import arrow

from .output import Output
from .reader import Reader
from .typed import without_rejects


class Part(NamedTuple):
    codes: Ints  # for each input record, its row of `answers`, or -1 if it was rejected
    answers: Any  # a table of the added fields
    records: Any  # a table of the records that were not rejected


class Spool:
    def __init__(self, folder: str, position: Position, reader: Reader) -> None:
        self._output = Output(str(Path(folder) / "output.arrows"), position, durable=True)
        self._input, self._schema = reader.tables(), reader.schema()

    def add(self, part: Part) -> None:
        tables = [pa.Table.from_arrays([arrow.from_numpy(part.codes.astype(np.int32))], ["code"]), part.answers]
        buffer = pa.BufferOutputStream()
        for table in tables if self._input else [*tables, part.records]:
            with pa.ipc.new_stream(buffer, table.schema) as stream:
                stream.write_table(table)
        self._output.write(buffer.getvalue())

    def parts(self) -> Iterator[Part]:
        """Those that earlier runs committed."""
        unread = _Rows(self._input, self._schema) if self._input else None
        with pa.OSFile(self._output.name) as file, codec.reading_state():
            while file.tell() < self._output.size:
                coded, answers = (pa.ipc.open_stream(file).read_all() for _ in range(2))
                codes = arrow.to_numpy(arrow.joined(coded.column(0).chunks), np.int32).astype(np.int64)
                if unread:
                    yield Part(codes, answers, without_rejects(unread.take(len(codes)), codes))
                else:
                    yield Part(codes, answers, pa.ipc.open_stream(file).read_all())

    def position(self) -> Position:
        return self._output.position()

    def close(self) -> None:
        self._output.close()


class _Rows:
    """The input from its start, any number of rows at a time."""

    def __init__(self, tables: Iterator[Any], schema: Any) -> None:
        self._tables, self._left = tables, pa.Table.from_batches([], schema)

    def take(self, count: int) -> Any:
        while self._left.num_rows < count:
            self._left = pa.concat_tables([self._left, next(self._tables)])
        taken, self._left = self._left.slice(0, count), self._left.slice(count)
        return taken
