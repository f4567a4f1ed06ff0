"""Choosing the sink for an output, and the sinks for text formats."""

import base64
import codecs
from typing import Any

from streambal.arrays import Bytes
from streambal.config import Settings
from streambal.engine.fields import AddedFields, manifest_path, manifest_text
from streambal.engine.protocols import Assignment, Outcome, Position, Sink, Span
from streambal.errors import ConfigError, InputError, shown

from .. import jsontext
from . import dialect
from .delimited import DelimitedReader
from .framing import END
from .jsonlines import JsonBatch
from .output import Output, is_regular
from .reader import Reader, TextBatch
from .typed_sinks import NpySink, ParquetSink


def output_format(settings: Settings, reader: Reader | None) -> str:
    """As stated or named; otherwise the input's own text format."""
    stated = settings.output_format or dialect.format_by_name(settings.output)
    form = stated or {"tsv": "tsv", "json": "jsonl", "jsonl": "jsonl"}.get(reader.format if reader else "jsonl", "csv")
    if form == "xlsx":
        raise ConfigError("output: workbooks are read but not written; write .csv, which a spreadsheet opens")
    if reader is None and form != "jsonl":
        raise ConfigError("output: records without fixed columns can only be written as JSON Lines (.jsonl)")
    if form in ("parquet", "npy") and (not is_regular(settings.output) or str(settings.output).lower().endswith(".gz")):
        raise ConfigError(f"output: {form} needs an ordinary, uncompressed file")
    return form


def open_sink(
    settings: Settings, fields: AddedFields, position: Position, reader: Reader | None = None, *, append: bool = False
) -> Sink:
    """Without a reader, the records have no fixed columns."""
    form = output_format(settings, reader)
    sink: Sink
    if reader and form in ("parquet", "npy"):
        sink = (ParquetSink if form == "parquet" else NpySink)(settings, fields, position, reader)
    else:
        output = Output(settings.output, position, durable=bool(settings.state) or append, append=append)
        if reader and form in ("csv", "tsv"):
            sink = DelimitedSink(output, fields, reader, form, settings)
        else:
            sink = JsonSink(output, fields, form == "json")
    if (
        settings.output
        and is_regular(settings.output)
        and (position is None or not manifest_path(settings.output).exists())
    ):
        manifest_path(settings.output).write_text(manifest_text(settings, fields, form), encoding="utf-8")
    return sink


class _FileSink:
    def __init__(self, output: Output) -> None:
        self._output = output

    def position(self) -> Position:
        return self._output.position()

    def close(self) -> None:
        self._output.close()


class DelimitedSink(_FileSink):
    """Records of the same dialect go out as the bytes that they came as."""

    def __init__(self, output: Output, fields: AddedFields, reader: Reader, form: str, settings: Settings) -> None:
        super().__init__(output)
        self._fields, self._names = fields, reader.names
        self._delimiter, self._verbatim = "\t" if form == "tsv" else ",", False
        header = self._line([*self._names, *fields.names])
        if isinstance(reader, DelimitedReader):
            is_asked_for = settings.output_format or dialect.format_by_name(settings.output)
            if not is_asked_for or (reader.table.delimiter == "\t") == (form == "tsv"):
                self._delimiter, self._verbatim = reader.table.delimiter, True
                header = reader.table.header + self._line(["", *fields.names])
            # Excel needs the mark to read UTF-8, so a file that came with one leaves with one.
            if reader.had_mark and is_regular(settings.output):
                header = codecs.BOM_UTF8 + header
        if output.is_new:
            output.write(header)

    def _line(self, cells: list[Any]) -> bytes:
        text = self._delimiter.join(dialect.quoted(_text(cell), self._delimiter) for cell in cells)
        return text.encode("utf-8", "backslashreplace") + b"\n"

    def write(self, span: Span, outcome: Outcome) -> None:
        if self._verbatim and isinstance(span.batch, TextBatch):
            frames = span.batch.frames
            suffixes = outcome.rendered(lambda answer: self._line(["", *self._fields.values(answer)]))
            ends = frames.table[END, span.start : span.stop]
            self._output.write(frames.spliced(span.start, ends, outcome.codes, suffixes))
            return
        codes = enumerate(outcome.codes.tolist(), span.start)
        rows = (self._row(span, row, outcome.answers[code]) for row, code in codes if code >= 0)
        self._output.write(b"".join(map(self._line, rows)))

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


class JsonSink(_FileSink):
    """JSON Lines, or one array with an item a line."""

    def __init__(self, output: Output, fields: AddedFields, as_array: bool) -> None:
        super().__init__(output)
        self._fields, self._as_array = fields, as_array
        self._has_items = output.size > 0

    def write(self, span: Span, outcome: Outcome) -> None:
        batch, members = span.batch, outcome.rendered(self._fields.json_members)
        if isinstance(batch, JsonBatch):
            rows = slice(span.start, span.stop)
            suffixes = [comma + text + b"\n" for text in members for comma in (b",", b"")]
            codes = 2 * outcome.codes + batch.empty[rows]
            data: Bytes | bytes = batch.frames.spliced(span.start, batch.braces[rows], codes, suffixes)
        else:
            coded = enumerate(outcome.codes.tolist(), span.start)
            data = b"".join(
                jsontext.with_members(batch.record(row), members[code]) + b"\n" for row, code in coded if code >= 0
            )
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
