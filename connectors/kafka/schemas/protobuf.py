"""Protobuf. Fields may come in any order, so ours go on the end of a message's own bytes."""

import base64
import datetime
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message, message_factory

from streambal.engine.records.batch import Assignment
from streambal.engine.records.fields import AddedFields
from streambal.errors import InputError

from ..clients.protocol import BrokerError

_Field = descriptor_pb2.FieldDescriptorProto
_TYPES = (_Field.TYPE_STRING, _Field.TYPE_DOUBLE, _Field.TYPE_INT64)
# Near the highest number, which no later version of the input will take.
_FIRST_NUMBER = 536_870_001
_Path = tuple[int, ...]


class Codec:
    def __init__(self, text: str, imports: Mapping[str, str], fields: AddedFields) -> None:
        self._fields, self._pool = fields, descriptor_pool.DescriptorPool()
        self._file = _file_from(text, "streambal-input.proto")
        for name, imported in imports.items():
            self._add(_file_from(imported, name), imports)
        self._add(self._file, imports)
        added = descriptor_pb2.FileDescriptorProto(name="streambal-added.proto", package="streambal.added")
        self._declare(added.message_type.add(name="Added"))
        self._pool.Add(added)
        self._added = self._class("streambal.added.Added")
        self._classes: dict[_Path, Any] = {}
        self._extended: dict[_Path, str] = {}

    def _add(self, file: Any, imports: Mapping[str, str]) -> None:
        for name in set(file.dependency) - imports.keys():  # the well-known files, which no registry holds
            with suppress(ImportError):
                if name.startswith(("google/", "confluent/")):
                    prefix = "confluent_kafka.schema_registry." * name.startswith("confluent/")
                    known = import_module(prefix + name.removesuffix(".proto").replace("/", ".") + "_pb2").DESCRIPTOR
                    self._add(descriptor_pb2.FileDescriptorProto.FromString(known.serialized_pb), {})
        try:
            self._pool.FindFileByName(file.name)
        except KeyError:
            try:
                self._pool.Add(file)
            except TypeError as error:
                raise InputError(f"its Protobuf schema cannot be used: {error}") from None

    def _class(self, name: str) -> Any:
        return message_factory.GetMessageClass(self._pool.FindMessageTypeByName(name))

    def _declare(self, kind: Any) -> None:
        for index, name in enumerate(self._fields.names):
            kind.field.add(name=name, number=_FIRST_NUMBER + index, type=_TYPES[index], label=_Field.LABEL_OPTIONAL)

    def decode(self, payload: bytes) -> dict[str, Any]:
        try:
            path, size = _message_path(payload)
            if path not in self._classes:
                self._classes[path] = self._class(_message_at(self._file, path)[1])
            return _as_dict(self._classes[path].FromString(payload[size:]))
        except (message.DecodeError, IndexError, OverflowError, RecursionError) as error:
            raise InputError(f"it does not fit its Protobuf schema: {error}") from None

    def extended_schema(self, payload: bytes) -> str:
        path = _message_path(payload)[0]
        if path not in self._extended:
            file = descriptor_pb2.FileDescriptorProto.FromString(self._file.SerializeToString())
            self._declare(_message_at(file, path)[0])
            self._extended[path] = base64.b64encode(file.SerializeToString()).decode()
        return self._extended[path]

    def extend(self, payload: bytes, answer: Assignment) -> bytes:
        added = self._added(**dict(zip(self._fields.names, self._fields.values(answer), strict=True)))
        return payload + bytes(added.SerializeToString())


def _file_from(text: str, name: str) -> Any:
    try:
        file = descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, message.DecodeError):
        raise BrokerError("the schema registry does not give Protobuf schemas in the serialized format") from None
    file.name = name
    return file


def _message_path(payload: bytes) -> tuple[_Path, int]:
    """Which of the file's messages this is, and the size of that prefix: a count and indices, as zigzag varints."""
    numbers, at = list[int](), 0
    while not numbers or len(numbers) <= numbers[0]:
        value = shift = 0
        while payload[at] & 0x80 and shift < 35:
            value, shift, at = value | (payload[at] & 0x7F) << shift, shift + 7, at + 1
        numbers.append((value | payload[at] << shift) >> 1)
        at += 1
    return tuple(numbers[1:]) or (0,), at


def _message_at(file: Any, path: _Path) -> tuple[Any, str]:
    kinds, names = file.message_type, [file.package] if file.package else []
    for index in path:
        found = kinds[index]
        kinds, names = found.nested_type, [*names, found.name]
    return found, ".".join(names)


def _as_dict(found: Any) -> dict[str, Any]:
    """A field that cannot be told from unset has its default, such as 0."""
    record: dict[str, Any] = {}
    for field in found.DESCRIPTOR.fields:
        value = getattr(found, field.name)
        if field.has_presence and not found.HasField(field.name):
            record[field.name] = None
        elif isinstance(value, Mapping):
            record[field.name] = {str(key): _plain(None, one) for key, one in value.items()}
        elif isinstance(value, int | float | str | bytes | message.Message):
            record[field.name] = _plain(field.enum_type, value)
        else:
            record[field.name] = [_plain(field.enum_type, one) for one in value]
    return record


def _plain(enum: Any, value: Any) -> Any:
    if enum:
        return enum.values_by_number[value].name if value in enum.values_by_number else str(value)
    if not isinstance(value, message.Message):
        return value
    fields, name = _as_dict(value), value.DESCRIPTOR.full_name
    if name in ("google.protobuf.Timestamp", "google.protobuf.Duration"):
        length = datetime.timedelta(seconds=fields["seconds"], microseconds=fields["nanos"] / 1000)
        return length if name.endswith("Duration") else datetime.datetime(1970, 1, 1) + length
    return fields["value"] if value.DESCRIPTOR.file.name == "google/protobuf/wrappers.proto" else fields
