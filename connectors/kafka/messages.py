"""Messages as a batch of records: JSON objects, framed payloads, binary vectors, and tombstones."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any

import numpy as np

from streambal import limits
from streambal.config import KafkaSettings
from streambal.engine.records.batch import Assignment, Batch, Position, Role
from streambal.engine.records.fields import AddedFields
from streambal.engine.records.reading import SKIP
from streambal.errors import InputError
from streambal.features.cells import Column, Problem
from streambal.features.names import fields_of

from .. import jsontext
from ..jsoncolumns import WORTH_ARROW, float_columns, regular_columns
from .clients.protocol import Headers, Messages
from .schemas.registry import FRAME, Registry

# A binary vector is one of these, then one little-endian number for each column.
VECTOR_TYPES: dict[bytes, np.dtype[Any]] = {b"SBV4": np.dtype("<f4"), b"SBV8": np.dtype("<f8")}
KEY_AS_ID = "@key"
TOO_LARGE = "its output would be too large for its topic"
_HEADER_OVERHEAD = 10


def size_of(value: bytes | None, key: bytes | None, headers: Headers) -> int:
    return (
        len(value or b"")
        + len(key or b"")
        + sum(len(n.encode()) + len(v or b"") + _HEADER_OVERHEAD for n, v in headers or ())
    )


class Payloads:
    """Reads a message's value, and writes it again in the same format with the added fields."""

    def __init__(self, settings: KafkaSettings, fields: AddedFields) -> None:
        self.fields, self._columns, self.has_binary_ids = fields, settings.columns, settings.id == KEY_AS_ID
        self.wanted = [name for name in settings.read_columns if name != KEY_AS_ID]
        self.floats = float_columns(settings)
        self._registry = Registry(settings, fields) if settings.schema_registry else None

    def decode(self, value: bytes | None, *, exact: bool = False) -> dict[str, Any]:
        """With `exact`, integers of any size are kept whole."""
        if value is None:
            return {}
        if len(value) > limits.RECORD_BYTES:
            raise InputError(f"the message is over the limit of {limits.RECORD_BYTES >> 20} MiB")
        if (dtype := VECTOR_TYPES.get(value[:4])) is not None:
            if len(value) != 4 + dtype.itemsize * len(self._columns):
                raise InputError(
                    f"the vector has {(len(value) - 4) / dtype.itemsize:g} values for {len(self._columns)} columns"
                )
            return dict(zip(self._columns, np.frombuffer(value, dtype, offset=4).tolist(), strict=True))
        if not _is_framed(value):
            return jsontext.exact(value) if exact else jsontext.parse_object(value)
        if self._registry:
            return self._registry.decode(value)
        try:
            jsontext.parse_object(value[FRAME.size :])
        except InputError:
            raise InputError(
                "it is in the Schema Registry's framing, and is not JSON; name the registry with --schema-registry"
            ) from None
        return jsontext.exact(value[FRAME.size :])

    def extend(
        self, value: bytes, answer: Assignment, members: bytes, topic: str
    ) -> tuple[bytes, list[tuple[str, bytes]]]:
        """The output's value, and any headers to add. `members` are the added fields as JSON."""
        if value[:4] in VECTOR_TYPES:
            added = zip(self.fields.names, self.fields.values(answer), strict=True)
            return value, [(name, str(field).encode()) for name, field in added if field is not None]
        if self._registry and _is_framed(value):
            return self._registry.extend(value, answer, topic), []
        return jsontext.with_members(value, members), []


def _are_flat_objects(values: Sequence[bytes], lines: bytes) -> bool:
    """Whether each value is one pair of braces with something between them and no nesting, in ASCII."""
    text, ends = np.frombuffer(lines, np.uint8), np.cumsum(np.fromiter(map(len, values), np.int64, len(values)) + 1) - 1
    starts = np.concatenate([[0], ends[:-1] + 1])
    is_whole = (ends - starts > 6).all() and (text[starts] == ord("{")).all() and (text[ends - 1] == ord("}")).all()
    is_whole = is_whole and ((text[starts + 1] == ord('"')) | (text[starts + 2] == ord('"'))).all()
    return bool(is_whole and text.max() < 128 and np.count_nonzero(text | 0x20 == ord("{")) == len(values))


def _is_framed(value: bytes) -> bool:
    return len(value) >= FRAME.size and value[0] == 0


class MessageBatch(Batch):
    """A message whose size is over `most_bytes`, or whose offset is in `refused`, is a bad record."""

    def __init__(
        self,
        messages: Messages,
        payloads: Payloads,
        most_bytes: int = limits.RECORD_BYTES,
        refused: Mapping[int, str] = {},
    ) -> None:
        self.messages, self.payloads, self.has_binary_ids = messages, payloads, payloads.has_binary_ids
        self._records: list[dict[str, Any]] = []
        self._columns: dict[str, Any] = {}
        # Plain values are JSON objects that have a field and end with their brace.
        self.is_plain = not refused and self._fit_in(most_bytes) and (self._read_columns() or self._read_objects())
        problems = {}
        for row, value in enumerate(() if self.is_plain else messages.values):
            try:
                if (size := size_of(value, messages.keys[row], messages.headers[row])) > most_bytes:
                    raise InputError(f"{TOO_LARGE}: it has {size:,} bytes, and there is room for {most_bytes:,}")
                if messages.offsets[row] in refused:
                    raise InputError(refused[messages.offsets[row]])
                record = payloads.decode(value)
                jsontext.refuse_clash(record, payloads.fields.names)
            except InputError as error:
                record, problems[row] = {}, Problem(str(error))
            self._records.append(record)
        self.problems = problems

    def _fit_in(self, most_bytes: int) -> bool:
        """Whether there are no tombstones, and even the largest value, key and headers together would fit."""
        messages: Any = self.messages
        if None in messages.values:
            return False
        headers = max((size_of(None, None, some) for some in filter(None, messages.headers)), default=0)
        return (
            max(map(len, messages.values)) + max(map(len, filter(None, messages.keys)), default=0) + headers
            <= most_bytes
        )

    def _read_columns(self) -> bool:
        """The quickest way, which makes no object for any field."""
        values: Any = self.messages.values
        if len(values) >= WORTH_ARROW and _are_flat_objects(values, lines := b"\n".join(values)):
            payloads = self.payloads
            self._columns = regular_columns(
                lines, len(values), values[0], payloads.wanted, payloads.floats, payloads.fields.names
            )
        return bool(self._columns)

    def _read_objects(self) -> bool:
        values: Any = self.messages.values
        with suppress(InputError):
            records = list(map(jsontext.parse_object, values))
            is_clash = any(name in record for name in self.payloads.fields.names for record in records)
            if all(records) and not is_clash and bytes(map(itemgetter(-1), values)).count(b"}") == len(values):
                self._records = records
        return bool(self._records)

    def __len__(self) -> int:
        return len(self.messages.values)

    def column(self, name: str) -> Column:
        if self._columns:
            return self._columns[name]
        try:
            return list(map(itemgetter(name), self._records))
        except KeyError:  # missing somewhere, nested, or spelt another way
            return fields_of(self._records, name)

    def control(self, role: Role, name: str | None) -> Column | None:
        messages = self.messages
        if role == "event" and not self.is_plain and None in messages.values:
            events = self.column(name) if name else [None] * len(self)
            return [SKIP if value is None else event for value, event in zip(messages.values, events, strict=True)]
        if role == "time" and name is None:
            return [timestamp / 1000 for timestamp in messages.timestamps]
        if role == "id" and name == KEY_AS_ID:
            return [key and key.decode("latin-1") for key in messages.keys]  # Latin-1 keeps any two keys distinct
        found = super().control(role, name)
        if role == "id" and name and found is not None and not self._columns and float in set(map(type, found)):
            # orjson reads an integer past 64 bits as a float, which would merge distinct ids.
            return fields_of(
                [self.record(row) if type(one) is float else self._records[row] for row, one in enumerate(found)], name
            )
        return found

    def record(self, row: int) -> Mapping[str, Any]:
        return self.payloads.decode(self.messages.values[row], exact=True)

    def raw(self, row: int) -> bytes | None:
        return self.messages.values[row]

    def is_tombstone(self, row: int) -> bool:
        return self.messages.values[row] is None

    def place(self, row: int) -> str:
        return f"{self.messages.topic}, partition {self.messages.partition}, offset {self.messages.offsets[row]}"

    def position(self, rows: int) -> Position:
        return self.messages.offsets[rows - 1] + 1
