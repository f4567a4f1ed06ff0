"""The lines of a service's log: what a call and its answer look like there, and reading them back."""

import json
import os
import zlib
from collections.abc import Iterator
from typing import Any

from streambal.config import ArmChange, RunSettings
from streambal.engine.rebuilding import Logged
from streambal.engine.records.batch import Assignment
from streambal.engine.records.calls import Call
from streambal.engine.records.fields import RECORD_FIELD, AddedFields
from streambal.errors import ConfigError, StateError
from streambal.features.names import field_of

from .. import jsontext

ID_FIELD, EVENT_FIELD = "id", "event"
_ELIGIBLE, _ASSIGNED = "streambal_eligible", "streambal_assigned"
_GZIP = b"\x1f\x8b"
_READ_BYTES = 1 << 16


class LineFormat:
    def __init__(self, settings: RunSettings) -> None:
        picked = (name.removesuffix("!") for name in settings.where)
        self._columns = list(dict.fromkeys([*settings.columns, *settings.strata, *picked]))
        if {ID_FIELD, EVENT_FIELD} & set(self._columns):
            raise ConfigError(f"output: with a log, no column may be named {ID_FIELD} or {EVENT_FIELD}")
        self.described = settings.changed(id=ID_FIELD, event=EVENT_FIELD)
        self.fields = AddedFields.avoiding(self._columns, self.described)

    def line(self, number: int, call: Call, answer: Assignment) -> bytes:
        record = {name: field_of(call.features, name) for name in self._columns}
        record[ID_FIELD] = None if call.id is None else str(call.id)
        if call.event:
            record[EVENT_FIELD] = call.event.model_dump() if isinstance(call.event, ArmChange) else call.event
        if call.eligible is not None:
            record[_ELIGIBLE] = call.eligible
        if call.assigned is not None:
            record[_ASSIGNED] = call.assigned
        record.update(zip(self.fields.names, (answer.arm, answer.probability, answer.phase), strict=False))
        record[RECORD_FIELD] = number
        return jsontext.dumps(record) + b"\n"

    def logged(self, record: dict[str, Any]) -> Logged:
        features = {name: record.get(name) for name in self._columns}
        roles = (record.get(name) for name in (ID_FIELD, _ELIGIBLE, _ASSIGNED, EVENT_FIELD))
        return Logged(Call(features, *roles), Assignment(*map(record.get, self.fields.names)))  # type: ignore[arg-type]


def number_of(record: dict[str, Any]) -> int:
    """0 for a line of format 1, which has none."""
    return int(record.get(RECORD_FIELD, 0))


def whole_lines(path: str, start: int = 0) -> Iterator[tuple[bytes, int]]:
    """Each line, and the offset at which the write that it came in is whole. A torn last write is left out."""
    with open(path, "rb") as file:
        is_zipped = file.read(2) == _GZIP
        file.seek(start)
        if not is_zipped:
            for line in file:
                start += len(line)
                if line.endswith(b"\n"):
                    yield line, start
            return
        member, text, rest = zlib.decompressobj(31), bytearray(), b""
        while data := rest or file.read(_READ_BYTES):
            try:
                text += member.decompress(data)
            except zlib.error as error:
                raise StateError(f"{path} is damaged after byte {start}: {error}") from None
            rest = member.unused_data
            if member.eof:
                start = file.tell() - len(rest)
                yield from ((bytes(line), start) for line in text.splitlines())
                member, text = zlib.decompressobj(31), bytearray()


def records_in(path: str, start: int = 0) -> Iterator[dict[str, Any]]:
    for line, end in whole_lines(path, start):
        if line.strip():
            yield _parsed(line, path, end)


def _parsed(line: bytes, path: str, end: int) -> dict[str, Any]:
    try:
        record = dict(json.loads(line))
        number_of(record)
    except (ValueError, TypeError):
        raise StateError(f"{path}: the line that ends at byte {end} is not one of a service's log") from None
    return record


def last_line(path: str) -> tuple[int, int]:
    """The number of the last whole line, and where it ends."""
    size, reach = os.path.getsize(path), _READ_BYTES
    with open(path, "rb") as file:
        reach = size if file.read(2) == _GZIP else reach
    while True:
        lines, last = whole_lines(path, max(0, size - reach)), None
        if reach < size:
            next(lines, None)  # it may have lost its start
        for last in lines:  # noqa: B007
            pass
        if last or reach >= size:
            return (number_of(_parsed(last[0], path, last[1])), last[1]) if last else (0, 0)
        reach *= 4
