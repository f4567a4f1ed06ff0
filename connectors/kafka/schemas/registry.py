"""The Schema Registry, and the formats whose schemas it holds."""

import struct
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any, Protocol, TypeVar

from streambal.config import KafkaSettings
from streambal.engine.records.batch import Assignment
from streambal.engine.records.fields import AddedFields
from streambal.errors import ConfigError, InputError
from streambal.extras import extra

from ..clients.protocol import BrokerError, TryAgain

FRAME = struct.Struct(">bI")
UNKNOWN_SCHEMA = "the registry has no schema"
_FORMATS = {"AVRO": ("avro", "fastavro"), "PROTOBUF": ("protobuf", "google.protobuf"), "JSON": ("json_schema", "json")}
_NO_SUCH_SCHEMA = 40403
Result = TypeVar("Result")


class Codec(Protocol):
    """One schema, and its output form with the added fields. Each format's module has one."""

    def decode(self, payload: bytes) -> dict[str, Any]: ...

    def extended_schema(self, payload: bytes) -> str: ...

    def extend(self, payload: bytes, answer: Assignment) -> bytes: ...


class Registry:
    """Whatever keeps it from answering raises TryAgain, so that no record is rejected for that."""

    def __init__(self, settings: KafkaSettings, fields: AddedFields) -> None:
        url, login = str(settings.schema_registry), settings.schema_registry_auth
        if "@" in url or not url.startswith(("http://", "https://")):  # not shown, because it may hold a password
            raise ConfigError(
                "schema_registry: expected http://HOST:PORT, with any login in STREAMBAL_SCHEMA_REGISTRY_AUTH"
            )
        self._library = extra("confluent_kafka.schema_registry", "schemas", "--schema-registry")
        options = {"url": url, "timeout": 3, "max.retries": 0, "ssl.ca.location": settings.schema_registry_ca_file}
        options["basic.auth.user.info"] = login.get_secret_value() if login else None
        self._client = self._library.SchemaRegistryClient(
            {name: value for name, value in options.items() if value is not None}
        )
        self._url, self._fields = url, fields
        self._codecs: dict[int, tuple[Codec, Any]] = {}
        self._frames: dict[tuple[str, str], bytes] = {}

    def decode(self, value: bytes) -> dict[str, Any]:
        return self._codec(value)[0].decode(value[FRAME.size :])

    def extend(self, value: bytes, answer: Assignment, topic: str) -> bytes:
        """The output's schema is registered under the topic's name."""
        (codec, schema), payload = self._codec(value), value[FRAME.size :]
        text = codec.extended_schema(payload)
        if (topic, text) not in self._frames:
            extended = self._library.Schema(text, schema.schema_type, schema.references)
            self._frames[topic, text] = FRAME.pack(
                0, self._ask(lambda: self._client.register_schema(f"{topic}-value", extended))
            )
        return self._frames[topic, text] + codec.extend(payload, answer)

    def _codec(self, value: bytes) -> tuple[Codec, Any]:
        number = FRAME.unpack_from(value)[1]
        if number not in self._codecs:
            schema = self._ask(lambda: self._client.get_schema(number, fmt="serialized"))
            module, library = _FORMATS[schema.schema_type or "AVRO"]
            extra(library, "schemas", f"reading {module}")
            codec = import_module(f"{__package__}.{module}").Codec(
                schema.schema_str, self._imports(schema), self._fields
            )
            self._codecs[number] = codec, schema
        return self._codecs[number]

    def _imports(self, schema: Any) -> Mapping[str, str]:
        """The schemas that it refers to, by name, each after those that it needs."""
        found: dict[str, str] = {}
        for one in schema.references or ():
            referred = self._ask(partial(self._client.get_version, one.subject, one.version, True, "serialized")).schema
            found |= {**self._imports(referred), one.name: referred.schema_str}
        return found

    def _ask(self, call: Callable[[], Result]) -> Result:
        try:
            return call()
        except self._library.error.SchemaRegistryError as error:
            if error.error_code == _NO_SUCH_SCHEMA:
                raise InputError(f"{UNKNOWN_SCHEMA} with this message's id") from None
            kind = BrokerError if error.http_status_code in (401, 403, 409, 422) else TryAgain
            raise kind(f"the schema registry at {self._url} answered: {error}") from None
        except Exception as error:  # the HTTP library under the client differs between its releases
            raise TryAgain(f"the schema registry at {self._url} is away: {error}") from None
