"""Reading and writing one JSON object, the same way for files, Kafka and HTTP."""

import base64
import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import orjson

from streambal import limits
from streambal.errors import InputError, shown
from streambal.features.names import field_of

_STRINGS = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_BRACKETS = re.compile(rb"[\[\]{}]")


def parse_object(raw: bytes) -> dict[str, Any]:
    if len(raw) > 2 * limits.NESTING and raw.count(b"{") + raw.count(b"[") > limits.NESTING:
        require_shallow(raw)
    try:
        record = orjson.loads(raw)
    except orjson.JSONDecodeError:
        try:  # Python's own parser also takes the NaN that Python's writer puts for a missing value
            record = json.loads(raw.decode())
        except UnicodeDecodeError:
            raise InputError("the text is not UTF-8; for a file, name its encoding with --encoding") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"it is not valid JSON: {str(error).replace('line 1 ', '')}") from None
    if type(record) is not dict:
        raise InputError("it is not a JSON object")
    return record


def require_shallow(raw: bytes) -> None:
    depth = 0
    for bracket in _BRACKETS.finditer(_STRINGS.sub(b"", raw)):
        depth += 1 if bracket[0] in b"[{" else -1
        if depth > limits.NESTING:
            raise InputError(f"it is nested more than {limits.NESTING} deep")


def refuse_clash(record: Mapping[str, Any], added: Iterable[str]) -> None:
    for name in added:
        if name in record:
            raise InputError(f"it already has a field {shown(name)}; choose another name for ours with --arm-column")


def exact(raw: bytes) -> dict[str, Any]:
    """An object that `parse_object` accepted, with integers of any size kept whole."""
    return dict(json.loads(raw))


def field_or_exact(record: dict[str, Any], raw: bytes, name: str) -> Any:
    """orjson reads an integer past 64 bits as a float, which would merge distinct ids."""
    value = field_of(record, name)
    return field_of(exact(raw), name) if type(value) is float and abs(value) >= 2**63 else value


def dumps(record: Any) -> bytes:
    try:
        return orjson.dumps(record, default=_plain)
    except orjson.JSONEncodeError:  # a huge integer, or a lone surrogate
        return json.dumps(record, default=_plain, separators=(",", ":")).encode()


def with_members(record: Mapping[str, Any] | bytes, members: bytes) -> bytes:
    """An object, with `members` and a closing brace in place of its own."""
    body = (record if isinstance(record, bytes) else dumps(record)).rstrip()[:-1]
    return body + members if body.rstrip().endswith(b"{") else body + b"," + members


def _plain(value: Any) -> str:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)
