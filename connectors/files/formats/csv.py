"""CSV, and the reader of all delimited text."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streambal import limits
from streambal.arrays import Ints
from streambal.engine.records.batch import Batch, Position
from streambal.engine.records.reading import rules_for
from streambal.errors import InputError
from streambal.features import arrow
from streambal.features.cells import Column, Problem
from streambal.features.names import Header
from streambal.features.sampling import Sample

from .. import aligned, dialect, framing
from ..clutter import Clutter
from ..delimited_sink import DelimitedSink
from ..format import Format, Opened
from ..framing import END, MARKS, NEXT, START, Framer, Frames
from ..reader import Reader, TextBatch, TextHeader, unique_names

_TOTALS = re.compile(rb'[\s",;|]*(grand |sub)?(totals?|sum|summe|gesamt):?"?\s*[,;|\t]', re.IGNORECASE)


class DelimitedReader(Reader):
    counts = "line"  # what a record's place is given in

    def __init__(self, opened: Opened, usual_delimiter: str = ",") -> None:
        source, settings = opened.source, opened.settings
        self._source, self._settings = source, settings
        self.usual_output = "tsv" if usual_delimiter == "\t" else "csv"
        head, chunks, table = _find_table(opened, usual_delimiter)
        self.table, self._head, self._sampled = table, head, list[list[str]]()
        self.text_header = TextHeader(table.delimiter, table.header, source.had_mark)
        self.names, self.header = unique_names(table.names), Header(table.names)
        self._framer = Framer(source.name, itertools.chain([head], chunks), table.delimiter, is_live=source.is_live)
        self.decimal = dialect.decimal_mark({}, table.delimiter, settings.reading_rules)
        above = head[: table.offset].splitlines()[: None if settings.header else -1]
        self.clutter = Clutter(source.name, table, above) if settings.reading_rules > 1 else None
        self.passed_over = Counter[str]()

    def require(self, wanted: Sequence[str]) -> None:
        name, table, settings = self._source.name, self.table, self._settings
        dialect.require_columns(name, table.names, wanted)
        if not self._source.is_regular:
            return  # how much of a pipe has arrived must not change how it is read
        most = max(20, dialect.SAMPLE_CELLS // len(table.names))
        first = Frames(
            self._head, framing.frame(self._head, table.offset, table.line, table.delimiter, False, most)[0], 0, 0
        )
        raws = [first.raw(row) for row in range(len(first))]
        if self.clutter:
            self.clutter.learn(raws, rules_for(settings).missing_words)
            clutter = self.clutter.find(first)
            raws = [raw for row, raw in enumerate(raws) if row not in clutter]
        rows = (dialect.split_fields(raw, table.delimiter) for raw in raws)
        self._sampled = [row for row in rows if len(row) == len(table.names)]
        as_text = (*settings.categorical, *settings.multi_select)
        sample = self.sample([column for column in wanted if column in settings.columns and column not in as_text])
        dialect.refuse_doubtful_columns(name, sample, settings)
        self.decimal = dialect.decimal_mark(sample, table.delimiter, settings.reading_rules)

    def sample(self, columns: Sequence[str]) -> Sample:
        indices = {name: self.header.index(name) for name in columns}
        return {name: [row[index] for row in self._sampled] for name, index in indices.items()}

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
        counts = {
            "lines above the header": self.table.skipped,
            "blank rows": self._framer.blank_records,
        } | self.passed_over
        return [f"{self._source.name}: {what} passed over: {count}" for what, count in counts.items() if count]


class ConvertedReader(DelimitedReader):
    """For a format that is turned into CSV."""

    counts = "row"

    def __init__(self, opened: Opened, lines: Iterator[bytes], decimal: str | None) -> None:
        self._own_decimal = decimal
        super().__init__(opened._replace(chunks=lines, settings=opened.settings.changed(delimiter=",")))

    def require(self, wanted: Sequence[str]) -> None:
        super().require(wanted)
        self.decimal = self._own_decimal

    def progress(self) -> None:
        """How much of the file is left is not known."""


def _find_table(opened: Opened, usual_delimiter: str) -> tuple[bytes, Iterator[bytes], dialect.Table]:
    """The input's start, the rest of it, and its layout."""
    source, chunks, settings, wanted = opened
    is_spaced = settings.delimiter == "space"
    head, complete, table = b"", False, None
    while table is None:
        if complete:
            raise InputError(f"{source.name} is empty; it needs at least a header")
        if len(head) > limits.RECORD_BYTES:
            raise InputError(f"{source.name}: no header ends within {limits.RECORD_BYTES >> 20} MiB")
        chunk = next(chunks, b"")
        head, complete = head + chunk, not chunk
        table = dialect.find_table(
            head, complete, wanted, settings.changed(delimiter=None) if is_spaced else settings, usual_delimiter
        )
        if is_spaced or not (settings.delimiter or _is_delimited(head, table, wanted)):
            whole = head if complete else head[: head.rfind(b"\n") + 1]
            if found := aligned.find_header(whole, wanted, settings.header, settings.skip_lines or 0):
                lines = aligned.as_csv(
                    source.name, itertools.chain([head], chunks), *found, len(found[1] or settings.header)
                )
                return _find_table(
                    Opened(source, lines, settings.changed(delimiter=",", skip_lines=found[0]), wanted), ","
                )
    return head, chunks, table


def _is_delimited(head: bytes, table: dialect.Table | None, wanted: Sequence[str]) -> bool:
    if table is None or not all(name in Header(table.names) for name in wanted):
        return False
    is_stated = not head[: table.offset].rstrip().endswith(table.header.rstrip())
    line = head[table.offset :].partition(b"\n")[0]
    return not is_stated or len(dialect.split_fields(line, table.delimiter)) == len(table.names)


class DelimitedBatch(TextBatch):
    def __init__(self, reader: DelimitedReader, source: str, frames: Frames, indices: list[int]) -> None:
        super().__init__(source, frames, reader.counts)
        self._reader, self.decimal = reader, reader.decimal
        expected = len(reader.names)
        clutter = reader.clutter.find(frames) if reader.clutter else {}
        reader.passed_over.update(clutter.values())
        problems = {row: Problem(dialect.NOT_UTF8) for row in frames.undecodable()}
        for row in np.flatnonzero(frames.table[MARKS] != expected - 1).tolist():
            marks = frames.table[MARKS, row]
            problems[row] = Problem(
                "a quote opens here and is never closed"
                if marks == framing.UNCLOSED
                else f"it has {marks + 1} fields where the header has {expected}, split at "
                f"{reader.table.delimiter!r} (--delimiter)"
            )
        if (
            frames.is_last
            and len(frames) - 1 not in clutter
            and _TOTALS.match(last := frames.raw(len(frames) - 1))
            and self._is_unusual(last)
        ):
            problems[len(frames) - 1] = Problem("the last row looks like a row of totals, not an item")
        self.problems = {row: problem for row, problem in problems.items() if row not in clutter}
        self.passed_over, self._unread = clutter, [*self.problems, *clutter]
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
        good[self._unread] = -1
        if len(self._unread) == len(frames) or not indices:
            return [pa.nulls(len(frames), pa.string()) for _ in indices]
        if self._unread or (table[START, 1:] != table[NEXT, :-1]).any() or table[END, -1] == table[NEXT, -1]:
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
        if parsed.num_rows != len(frames) - len(self._unread):
            raise InputError(f"{self.place(0)} or after: the records cannot be told apart")
        columns = [arrow.joined(column.chunks) for column in parsed.columns]
        nearest = np.maximum(np.cumsum(good + 1) - 1, 0)
        return [arrow.take(column, nearest) for column in columns] if self._unread else columns


FORMAT = Format("csv", ("csv",), DelimitedReader, DelimitedSink)
