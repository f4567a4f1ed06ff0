"""CSV, and the reader and writer of all delimited text."""

import base64
import codecs
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streambal import limits
from streambal.arrays import Ints
from streambal.engine.records.batch import Assignment, Batch, Outcome, Position, Span
from streambal.errors import InputError, shown
from streambal.features import arrow
from streambal.features.cells import Column, Problem
from streambal.features.names import Header

from ... import jsontext
from .. import dialect, framing
from ..format import Format, Opened, Target
from ..framing import END, MARKS, NEXT, START, Framer, Frames
from ..output import OutputSink, is_regular
from ..reader import Reader, TextBatch, TextHeader, unique_names

_TOTALS = re.compile(rb'[\s",;|]*(grand |sub)?(totals?|sum|summe|gesamt):?"?\s*[,;|\t]', re.IGNORECASE)


class DelimitedReader(Reader):
    counts = "line"  # what a record's place is given in

    def __init__(self, opened: Opened, usual_delimiter: str = ",") -> None:
        source, chunks, settings, wanted = opened
        self._source, self._settings = source, settings
        self.usual_output = "tsv" if usual_delimiter == "\t" else "csv"
        head, complete, table = b"", False, None
        while table is None:
            if complete:
                raise InputError(f"{source.name} is empty; it needs at least a header")
            if len(head) > limits.RECORD_BYTES:
                raise InputError(f"{source.name}: no header ends within {limits.RECORD_BYTES >> 20} MiB")
            chunk = next(chunks, b"")
            head, complete = head + chunk, not chunk
            table = dialect.find_table(head, complete, wanted, settings, usual_delimiter)
        self.table, self._head = table, head
        self.text_header = TextHeader(table.delimiter, table.header, source.had_mark)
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
        self.decimal = dialect.decimal_mark(sample, table.delimiter)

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

    def progress(self) -> tuple[int, int] | None:
        return self._source.progress()

    def notes(self) -> list[str]:
        counts = {"lines above the header": self.table.skipped, "blank rows": self._framer.blank_records}
        return [f"{self._source.name}: {what} passed over: {count}" for what, count in counts.items() if count]


class DelimitedBatch(TextBatch):
    def __init__(self, reader: DelimitedReader, source: str, frames: Frames, indices: list[int]) -> None:
        super().__init__(source, frames, reader.counts)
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

    def extended(self, syntax: str, start: int, codes: Ints, suffixes: Sequence[bytes]) -> Any:
        if syntax != self._reader.table.delimiter:
            return None
        return self.frames.spliced(start, self.frames.table[END, start : start + len(codes)], codes, suffixes)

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


class DelimitedSink(OutputSink):
    """Records of the same dialect go out as the bytes that they came as."""

    def __init__(self, target: Target, delimiter: str = ",") -> None:
        super().__init__(target.output())
        assert target.reader
        self._fields, self._names, self._delimiter = target.fields, target.reader.names, delimiter
        header = self._line([*self._names, *self._fields.names])
        if own := target.reader.text_header:
            if not target.was_named or (own.delimiter == "\t") == (delimiter == "\t"):
                self._delimiter = own.delimiter
                header = own.line + self._line(["", *self._fields.names])
            # Excel needs the mark to read UTF-8, so a file that came with one leaves with one.
            if own.had_mark and is_regular(target.settings.output):
                header = codecs.BOM_UTF8 + header
        if self._output.is_new:
            self._output.write(header)

    def _line(self, cells: list[Any]) -> bytes:
        text = self._delimiter.join(dialect.quoted(_text(cell), self._delimiter) for cell in cells)
        return text.encode("utf-8", "backslashreplace") + b"\n"

    def write(self, span: Span, outcome: Outcome) -> None:
        suffixes = outcome.rendered(lambda answer: self._line(["", *self._fields.values(answer)]))
        data = span.batch.extended(self._delimiter, span.start, outcome.codes, suffixes)
        if data is None:
            codes = enumerate(outcome.codes.tolist(), span.start)
            data = b"".join(self._line(self._row(span, row, outcome.answers[code])) for row, code in codes if code >= 0)
        self._output.write(data)

    def _row(self, span: Span, row: int, answer: Assignment) -> list[Any]:
        record = span.batch.record(row)
        for name in record.keys() - self._names:
            raise InputError(
                f"{span.batch.place(row)}: field {shown(name)} has no column in the output; write JSON Lines instead"
            )
        return [*map(record.get, self._names), *self._fields.values(answer)]


def _text(value: Any) -> str:
    if isinstance(value, dict | list | bool):
        return jsontext.dumps(value).decode()
    return "" if value is None else base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)


FORMAT = Format("csv", ("csv",), DelimitedReader, DelimitedSink)
