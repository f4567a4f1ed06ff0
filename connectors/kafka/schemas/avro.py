"""Avro. A record's fields follow one another, so ours go on the end of its own bytes."""

import io
import json
from collections.abc import Mapping
from typing import Any

import fastavro

from streambal.engine.records.batch import Assignment
from streambal.engine.records.fields import AddedFields
from streambal.errors import InputError


class Codec:
    def __init__(self, text: str, imports: Mapping[str, str], fields: AddedFields) -> None:
        schema, named = json.loads(text), dict[str, Any]()
        if not isinstance(schema, dict) or schema.get("type") != "record":
            raise InputError("its Avro schema is not that of a record")
        for imported in imports.values():
            fastavro.parse_schema(json.loads(imported), named)
        self._schema, self._fields = fastavro.parse_schema(schema, named), fields
        added = [
            {"name": name, "type": ["null", kind], "default": None}
            for name, kind in zip(fields.names, ("string", "double", "long"), strict=False)
        ]
        self._extended = json.dumps(schema | {"fields": [*schema["fields"], *added]})
        self._added = fastavro.parse_schema({"type": "record", "name": "Added", "fields": added})
        self._suffixes: dict[Assignment, bytes] = {}

    def decode(self, payload: bytes) -> dict[str, Any]:
        stream = io.BytesIO(payload)
        try:
            record: Any = fastavro.schemaless_reader(stream, self._schema)
        except (EOFError, LookupError, ValueError, ArithmeticError, MemoryError, RecursionError) as error:
            raise InputError(f"it does not fit its Avro schema: {error!r}") from None
        if stream.read(1):
            raise InputError("it goes on after the record that its Avro schema describes")
        return dict(record)

    def extended_schema(self, payload: bytes) -> str:
        return self._extended

    def extend(self, payload: bytes, answer: Assignment) -> bytes:
        if answer not in self._suffixes:
            added = dict(zip(self._fields.names, self._fields.values(answer), strict=True))
            fastavro.schemaless_writer(stream := io.BytesIO(), self._added, added)
            self._suffixes[answer] = stream.getvalue()
        return payload + self._suffixes[answer]
