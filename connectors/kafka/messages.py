"""Messages as a batch of records: JSON objects, binary vectors, and tombstones."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from streambal import limits
from streambal.engine.records.batch import Batch, Position, Role
from streambal.engine.records.reading import SKIP
from streambal.errors import InputError
from streambal.features.cells import Column, Problem
from streambal.features.names import fields_of

from .. import jsontext

# A binary vector is one of these, then one little-endian number for each column.
VECTOR_TYPES: dict[bytes, np.dtype[Any]] = {b"SBV4": np.dtype("<f4"), b"SBV8": np.dtype("<f8")}
KEY_AS_ID = "@key"


class MessageBatch(Batch):
    def __init__(
        self, messages: Sequence[Any], columns: Sequence[str], reserved: Sequence[str], id: str | None
    ) -> None:
        self.has_binary_ids = id == KEY_AS_ID
        self.messages, self._records = messages, []
        problems = {}
        for row, message in enumerate(messages):
            try:
                self._records.append(_decoded(message.value, columns, reserved))
            except InputError as error:
                self._records.append({})
                problems[row] = Problem(str(error))
        self.problems = problems

    def __len__(self) -> int:
        return len(self.messages)

    def column(self, name: str) -> Column:
        try:
            return list(map(itemgetter(name), self._records))
        except KeyError:  # missing somewhere, nested, or spelt another way
            return fields_of(self._records, name)

    def control(self, role: Role, name: str | None) -> Column | None:
        if role == "event" and any(message.value is None for message in self.messages):
            events = self.column(name) if name else [None] * len(self)
            return [
                SKIP if message.value is None else event for message, event in zip(self.messages, events, strict=True)
            ]
        if role == "time" and name is None:
            return [message.timestamp / 1000 for message in self.messages]
        if role == "id" and name == KEY_AS_ID:
            # Latin-1 keeps any two keys distinct.
            return [message.key and message.key.decode("latin-1") for message in self.messages]
        if role == "id" and name:
            return [
                jsontext.field_or_exact(record, m.value, name)
                for record, m in zip(self._records, self.messages, strict=True)
            ]
        return super().control(role, name)

    def record(self, row: int) -> Mapping[str, Any]:
        value = self.messages[row].value
        return self._records[row] if value is None or value[:4] in VECTOR_TYPES else jsontext.exact(value)

    def raw(self, row: int) -> bytes | None:
        value: bytes | None = self.messages[row].value
        return value

    def is_tombstone(self, row: int) -> bool:
        return self.messages[row].value is None

    def place(self, row: int) -> str:
        message = self.messages[row]
        return f"{message.topic}, partition {message.partition}, offset {message.offset}"

    def position(self, rows: int) -> Position:
        return self.messages[rows - 1].offset + 1


def _decoded(value: bytes | None, columns: Sequence[str], reserved: Sequence[str]) -> dict[str, Any]:
    if value is None:
        return {}
    if len(value) > limits.RECORD_BYTES:
        raise InputError(f"the message is over the limit of {limits.RECORD_BYTES >> 20} MiB")
    dtype = VECTOR_TYPES.get(value[:4])
    if dtype is None:
        record = jsontext.parse_object(value)
        jsontext.refuse_clash(record, reserved)
        return record
    if len(value) != 4 + dtype.itemsize * len(columns):
        raise InputError(f"the vector has {(len(value) - 4) / dtype.itemsize:g} values for {len(columns)} columns")
    return dict(zip(columns, np.frombuffer(value, dtype, offset=4).tolist(), strict=True))
