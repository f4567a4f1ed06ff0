"""JSON that has a schema."""

import json
from collections.abc import Mapping
from typing import Any

from streambal.engine.records.batch import Assignment
from streambal.engine.records.fields import AddedFields

from ... import jsontext

_TYPES = ({"type": "string"}, {"type": ["number", "null"]}, {"type": ["integer", "null"]})


class Codec:
    def __init__(self, text: str, imports: Mapping[str, str], fields: AddedFields) -> None:
        schema, self._fields = json.loads(text), fields
        schema = schema if isinstance(schema, dict) else {}
        # A closed object refuses fields that it does not list, so they go where the root leads.
        target, pointer = schema, schema.get("$ref", "")
        for step in pointer.split("/")[1:] if pointer.startswith("#/") else ():
            target = target[step]
        target["properties"] = target.get("properties", {}) | dict(zip(fields.names, _TYPES, strict=False))
        self._extended = json.dumps(schema)

    def decode(self, payload: bytes) -> dict[str, Any]:
        jsontext.parse_object(payload)
        return jsontext.exact(payload)

    def extended_schema(self, payload: bytes) -> str:
        return self._extended

    def extend(self, payload: bytes, answer: Assignment) -> bytes:
        return jsontext.with_members(payload, self._fields.json_members(answer))
