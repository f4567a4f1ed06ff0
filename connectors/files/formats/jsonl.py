"""JSON Lines."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streambal import limits
from streambal.arrays import Ints
from streambal.engine.records.batch import Batch, Outcome, Position, Role, Span
from streambal.errors import InputError
from streambal.features.cells import Column, Problem
from streambal.features.names import Header, fields_of, misspelling, paths_in
from streambal.features.sampling import Sample

from ... import jsontext
from ...jsoncolumns import WORTH_ARROW, float_columns, regular_columns
from .. import dialect, framing
from ..chunks import peek
from ..format import Format, Opened, Target
from ..framing import END, MARKS, START, Framer, Frames
from ..output import OutputSink
from ..reader import Reader, TextBatch
from ..typed import table_of

JSON_START = re.compile(rb"\s*(\{|\[\s*([{\]]|$))")


class JsonLinesReader(Reader):
    usual_output = "jsonl"

    def __init__(self, opened: Opened, counts: str = "line") -> None:
        source, chunks, settings, _ = opened
        self._source, self._settings, self._counts = source, settings, counts
        head, chunks = peek(chunks, lambda start: b"\n" in start.lstrip() or len(start) > limits.RECORD_BYTES)
        self._framer = Framer(source.name, chunks, None, is_live=source.is_live)
        # How much of a pipe has arrived must not change how it is read.
        table, end, _, _ = framing.frame(head, 0, 1, None, True, dialect.SAMPLE_ROWS if source.is_regular else 1)
        self._sampled_all = not source.is_live and end == len(head) and source.bytes_read == source.identity.st_size
        self._sample: list[dict[str, Any]] = []
        for first, last in table[:2].T.tolist():
            with contextlib.suppress(InputError):
                self._sample.append(jsontext.parse_object(head[first:last]))
        self.names = list({key: None for record in self._sample for key in record})

    def require(self, wanted: Sequence[str]) -> None:
        """A key may be missing from any record, so only a likely slip, or a key that never occurs, is refused."""
        paths, settings = paths_in(self._sample), self._settings
        present, optional = Header(paths), (settings.event, settings.eligible, settings.assigned)
        found = [name for name in wanted if name in present]
        for name in wanted if self._sample else ():
            is_absent = name not in found and name not in optional
            if is_absent and (self._sampled_all or misspelling(dict.fromkeys(paths), [name, *found])):
                raise InputError(f"{self._source.name}: {present.absence(name)}")
        dialect.refuse_doubtful_columns(self._source.name, self.sample(settings.columns), settings)

    def has(self, name: str) -> bool:
        return name in Header(paths_in(self._sample))

    def sample(self, columns: Sequence[str]) -> Sample:
        return {name: fields_of(self._sample, name) for name in columns}

    def batches(self, wanted: Sequence[str], position: Position) -> Iterator[Batch]:
        if position:
            self._framer.skip_to(position["offset"], position["line"], position["crc"])
        features = float_columns(self._settings)
        return (
            JsonBatch(self._source.name, frames, self._counts, wanted, features, self.reserved)
            for frames in self._framer
        )

    def progress(self) -> tuple[int, int] | None:
        return self._source.progress()

    def schema(self) -> Any:
        return table_of(self._sample, self._source.name).schema


class JsonBatch(TextBatch):
    """pyarrow reads a chunk of regular records. Anything irregular is read line by line, to the same values."""

    def __init__(
        self,
        source: str,
        frames: Frames,
        counts: str,
        wanted: Sequence[str],
        features: set[str],
        reserved: Sequence[str],
    ) -> None:
        super().__init__(source, frames, counts)
        self._braces, self._empty = framing.object_ends(np.frombuffer(frames.data, np.uint8), frames.table)
        self._records: list[dict[str, Any]] = []
        self._columns = self._parse_regular(wanted, features, reserved)
        if not self._columns:
            self._parse_each(reserved)

    def column(self, name: str) -> Column:
        return self._columns[name] if self._columns else fields_of(self._records, name)

    def control(self, role: Role, name: str | None) -> Column | None:
        if role == "id" and name and not self._columns:
            return [jsontext.field_or_exact(record, self.raw(row), name) for row, record in enumerate(self._records)]
        return super().control(role, name)

    def record(self, row: int) -> Mapping[str, Any]:
        return jsontext.exact(self.raw(row))

    def extended(self, syntax: str, start: int, codes: Ints, suffixes: Sequence[bytes]) -> Any:
        if syntax != "json":
            return None
        rows, both = slice(start, start + len(codes)), [comma + text for text in suffixes for comma in (b",", b"")]
        return self.frames.spliced(start, self._braces[rows], 2 * codes + self._empty[rows], both)

    def _parse_each(self, reserved: Sequence[str]) -> None:
        problems, data = {}, self.frames.data
        for row, (first, last) in enumerate(self.frames.table[:2].T.tolist()):
            try:
                self._records.append(jsontext.parse_object(data[first:last]))
                jsontext.refuse_clash(self._records[-1], reserved)
            except InputError as error:
                self._records[row:], problems[row] = [{}], Problem(str(error))
        self.problems = problems

    def _parse_regular(self, wanted: Sequence[str], features: set[str], reserved: Sequence[str]) -> dict[str, Any]:
        frames, table = self.frames, self.frames.table
        if (
            len(frames) < WORTH_ARROW
            or self._braces.min() < 0
            or table[MARKS].max() > limits.NESTING
            or frames.undecodable()
        ):
            return {}
        data = pa.py_buffer(frames.data)[int(table[START, 0]) : int(table[END, -1])]
        return regular_columns(data, len(frames), self.raw(0), wanted, features, reserved)


class JsonSink(OutputSink):
    """JSON Lines, or one array with an item a line."""

    def __init__(self, target: Target, as_array: bool = False) -> None:
        super().__init__(target.output())
        self._fields, self._as_array = target.fields, as_array
        self._has_items = self._output.size > 0

    def write(self, span: Span, outcome: Outcome) -> None:
        batch, members = span.batch, outcome.rendered(lambda answer: self._fields.json_members(answer) + b"\n")
        data = batch.extended("json", span.start, outcome.codes, members)
        if data is None:
            coded = enumerate(outcome.codes.tolist(), span.start)
            data = b"".join(jsontext.with_members(batch.record(row), members[code]) for row, code in coded if code >= 0)
        if self._as_array and len(data):
            data = (b",\n" if self._has_items else b"[\n") + bytes(data)[:-1].replace(b"\n", b",\n")
            self._has_items = True
        self._output.write(data)

    def close(self) -> None:
        try:
            if self._as_array:  # after the last commit, so a restart cuts it off again
                self._output.write(b"\n]\n" if self._has_items else b"[]\n")
        finally:
            super().close()


def claims(head: bytes, named: str | None) -> bool:
    return named in ("json", "jsonl") if named else bool(JSON_START.match(head))


FORMAT = Format("jsonl", ("jsonl", "ndjson"), JsonLinesReader, JsonSink, claims=claims, needs_columns=False)
