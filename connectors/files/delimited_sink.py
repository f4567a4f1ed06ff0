"""Writing delimited text."""

import base64
import codecs
from typing import Any

from streambal.engine.records.batch import Assignment, Outcome, Span
from streambal.errors import InputError, shown

from .. import jsontext
from . import dialect
from .format import Target
from .output import OutputSink, is_regular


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
