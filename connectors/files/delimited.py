"""CSV and TSV."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streambal import limits
from streambal.config import Settings
from streambal.engine.protocols import Batch, Position
from streambal.errors import InputError
from streambal.features import arrow
from streambal.features.cells import Column, Problem
from streambal.features.names import Header

from . import dialect, framing
from .chunks import Input
from .framing import END, MARKS, NEXT, START, Framer, Frames
from .reader import Reader, TextBatch, unique_names

_TOTALS = re.compile(rb'[\s",;|]*(grand |sub)?(totals?|sum|summe|gesamt):?"?\s*[,;|\t]', re.IGNORECASE)


class DelimitedReader(Reader):
    def __init__(
        self, source: Input, chunks: Iterator[bytes], wanted: Sequence[str], settings: Settings, form: str
    ) -> None:
        self._source, self._settings, self.format = source, settings, form
        head, complete, table = b"", False, None
        while table is None:
            if complete:
                raise InputError(f"{source.name} is empty; it needs at least a header")
            if len(head) > limits.RECORD_BYTES:
                raise InputError(f"{source.name}: no header ends within {limits.RECORD_BYTES >> 20} MiB")
            chunk = next(chunks, b"")
            head, complete = head + chunk, not chunk
            table = dialect.find_table(head, complete, wanted, settings, "\t" if form == "tsv" else ",")
        self.table, self.had_mark, self._head = table, source.had_mark, head
        self.names, self.header = unique_names(table.names), Header(table.names)
        self._framer = Framer(source.name, itertools.chain([head], chunks), table.delimiter, is_live=source.is_live)
        self.decimal = dialect.decimal_mark({}, table.delimiter)

    def require(self, wanted: Sequence[str]) -> None:
        name, table, settings = self._source.name, self.table, self._settings
        dialect.require_columns(name, table.names, wanted)
        if not self._source.is_regular:
            return  # how much of a pipe has arrived must not change how it is read
        most = max(20, dialect.SAMPLE_CELLS // len(table.names))
        found = framing.frame(self._head, table.offset, 0, table.delimiter, False, most)[0]
        rows = [dialect.split_fields(self._head[first:last], table.delimiter) for first, last in found[:2].T.tolist()]
        sample = {
            column: [row[index] for row in rows if len(row) == len(table.names)]
            for column in wanted
            if column in settings.columns and column not in settings.categorical
            for index in [self.header.index(column)]
        }
        dialect.refuse_stray_first_word(name, sample, settings)
        self.decimal = None if self.format == "xlsx" else dialect.decimal_mark(sample, table.delimiter)

    def batches(self, wanted: Sequence[str], position: Position) -> Iterator[Batch]:
        if position:
            self._framer.skip_to(position["offset"], position["line"], position["crc"])
            self.decimal = position["decimal"]
        else:
            self._framer.skip_to(self.table.offset, self.table.line)
        indices = sorted({self.header.index(name) for name in wanted})
        return (DelimitedBatch(self, self._source.name, frames, indices) for frames in self._framer)

    def schema(self) -> Any:
        return pa.schema([(name, pa.string()) for name in self.names])

    def notes(self) -> list[str]:
        counts = {"lines above the header": self.table.skipped, "blank rows": self._framer.blank_records}
        return [f"{self._source.name}: {what} passed over: {count}" for what, count in counts.items() if count]


class DelimitedBatch(TextBatch):
    def __init__(self, reader: DelimitedReader, source: str, frames: Frames, indices: list[int]) -> None:
        super().__init__(source, frames, "row" if reader.format == "xlsx" else "line")
        self._reader, self.decimal = reader, reader.decimal
        expected = len(reader.names)
        problems = {row: Problem(dialect.NOT_UTF8) for row in frames.undecodable()}
        for row in np.flatnonzero(frames.table[MARKS] != expected - 1).tolist():
            marks = frames.table[MARKS, row]
            problems[row] = Problem(
                "a quote opens here and is never closed"
                if marks == framing.UNCLOSED
                else f"it has {marks + 1} fields where the header has {expected}, split at "
                f"{reader.table.delimiter!r} (--delimiter)"
            )
        if frames.is_last and _TOTALS.match(last := frames.raw(len(frames) - 1)) and self._is_unusual(last):
            problems[len(frames) - 1] = Problem("the last row looks like a row of totals, not an item")
        self.problems = problems
        self._columns = dict(zip(indices, self._parse(indices), strict=True))
        self._whole: Any = None

    def _is_unusual(self, last: bytes) -> bool:
        """Whether no other row starts with the same word, as it would if that were a category."""
        word = dialect.split_fields(last, self._reader.table.delimiter)[0].encode()
        return not word or self.frames.data.count(word, 0, self.frames.table[START, -1]) == 0

    def column(self, name: str) -> Column:
        return self._columns[self._reader.header.index(name)]

    def arrow_table(self) -> Any:
        if self._whole is None:
            self._whole = pa.Table.from_arrays(self._parse(list(range(len(self._reader.names)))), self._reader.names)
        return self._whole

    def record(self, row: int) -> Mapping[str, Any]:
        return dict(
            zip(self._reader.names, dialect.split_fields(self.raw(row), self._reader.table.delimiter), strict=True)
        )

    def _parse(self, indices: list[int]) -> list[Any]:
        """These columns as text. A bad row gets a neighbour's values, which nothing reads."""
        frames, table = self.frames, self.frames.table
        good = np.zeros(len(frames), dtype=np.int64)
        good[list(self.problems)] = -1
        if len(self.problems) == len(frames) or not indices:
            return [pa.nulls(len(frames), pa.string()) for _ in indices]
        if self.problems or (table[START, 1:] != table[NEXT, :-1]).any() or table[END, -1] == table[NEXT, -1]:
            data = pa.py_buffer(frames.spliced(0, table[END], good, [b"\n"]))
        else:
            data = pa.py_buffer(frames.data)[int(table[START, 0]) : int(table[NEXT, -1])]
        names, labels = ([str(index) for index in range(len(self._reader.names))], [str(index) for index in indices])
        parsed = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=self._reader.table.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                include_columns=labels,
                column_types=dict.fromkeys(labels, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
        if parsed.num_rows != len(frames) - len(self.problems):
            raise InputError(f"{self.place(0)} or after: the records cannot be told apart")
        columns = [arrow.joined(column.chunks) for column in parsed.columns]
        nearest = np.maximum(np.cumsum(good + 1) - 1, 0)
        return [arrow.take(column, nearest) for column in columns] if self.problems else columns
