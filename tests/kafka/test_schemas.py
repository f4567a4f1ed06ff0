"""Messages from confluent-kafka's own serializers, and our outputs in its deserializers."""

import base64
import json
import time
from contextlib import closing

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONDeserializer, JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer, ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, timestamp_pb2

from streambal import Assigner
from tests.broker import Topics
from tests.kafka.registry import StandInRegistry
from tests.kafka.test_long_runs import running
from tests.kafka.test_topics import consume, verified
from tests.running import COLUMNS, people, wait_until

RECORDS = people(120)
ARMS = [answer.arm for answer in Assigner(COLUMNS, seed=1).assign_many(RECORDS)]
TYPES = {"id": "string", "age": "long", "income": "double", "city": "string", "member": "boolean", "note": "string"}


def fields(evolved):
    return list(TYPES.items())[: None if evolved else -1]


class Avro:
    def writer(self, client, evolved):
        own = [{"name": name, "type": ["null", kind], "default": None} for name, kind in fields(evolved)]
        return AvroSerializer(client, json.dumps({"type": "record", "name": "Person", "fields": own}))

    def read(self, client, value, context):
        return AvroDeserializer(client)(value, context)


class Json:
    def writer(self, client, evolved):
        own = {
            name: {"type": ["null", {"long": "integer", "double": "number"}.get(kind, kind)]}
            for name, kind in fields(evolved)
        }
        schema = {"title": "Person", "type": "object", "properties": own, "additionalProperties": False}
        return JSONSerializer(json.dumps(schema), client)

    def read(self, client, value, context):
        return JSONDeserializer(None, schema_registry_client=client)(value, context)


class Protobuf:
    """The message is the file's second, and the file imports another."""

    def kind(self, file):
        pool = descriptor_pool.DescriptorPool()
        pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
        pool.Add(self.places())
        pool.Add(file)
        return message_factory.GetMessageClass(pool.FindMessageTypeByName("shop.Person"))

    def places(self):
        file = descriptor_pb2.FileDescriptorProto(name="places.proto", package="shop")
        cities = file.enum_type.add(name="City")
        for number, city in enumerate(["Zurich", "Lyon", "Porto", "Oslo"]):
            cities.value.add(name=city, number=number)
        return file

    def writer(self, client, evolved):
        imports = ["places.proto", "google/protobuf/timestamp.proto"]
        file = descriptor_pb2.FileDescriptorProto(name="people.proto", package="shop", dependency=imports)
        file.message_type.add(name="Other").field.add(
            name="at", number=1, type="TYPE_MESSAGE", type_name=".google.protobuf.Timestamp"
        )
        person = file.message_type.add(name="Person")
        for number, (name, kind) in enumerate(fields(evolved), 1):
            own = {"type": "TYPE_" + {"long": "int64", "boolean": "bool"}.get(kind, kind).upper()}
            person.field.add(
                name=name, number=number, **{"type": "TYPE_ENUM", "type_name": ".shop.City"} if name == "city" else own
            )
        kind = self.kind(file)
        write = ProtobufSerializer(kind, client)
        return lambda record, context: write(kind(**record | {"city": record["city"].replace("ü", "u")}), context)

    def read(self, client, value, context):
        text = client.get_schema(int.from_bytes(value[1:5])).schema_str
        kind = self.kind(descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text)))
        found = ProtobufDeserializer(kind, None, client)(value, context)
        return {field.name: value for field, value in found.ListFields()}


@pytest.fixture
def registry():
    with closing(StandInRegistry()) as registry:
        registry.client = SchemaRegistryClient({"url": registry.url})
        yield registry


def send(topics, registry, form):
    """The schema gains a field half-way."""
    context, writers = (
        SerializationContext(topics.input, MessageField.VALUE),
        [form.writer(registry.client, k) for k in (0, 1)],
    )
    topics.send(
        [writers[i >= 60](record | {"note": "new"} if i >= 60 else record, context) for i, record in enumerate(RECORDS)]
    )


@pytest.mark.parametrize("form", [Avro(), Json(), Protobuf()], ids=lambda form: type(form).__name__)
def test_each_format_gives_plain_jsons_arms_and_goes_out_as_it_came(broker, client, registry, form):
    topics = Topics(broker)
    send(topics, registry, form)
    topics.send([b"\0\0\0\0\x63unknown", b"\0\0\0\0" + bytes([len(registry.schemas)]) + b"\xff\xff\xff"])
    (status,) = consume(topics, 122, id="id", schema_registry=registry.url)
    context = SerializationContext(topics.output, MessageField.VALUE)
    found = [form.read(registry.client, message.value, context) for message in topics.read()]
    assert [record["arm"] for record in found] == ARMS
    assert (found[-1]["note"], found[-1]["age"], found[-1]["arm_probability"]) == ("new", RECORDS[-1]["age"], 0.5)
    assert (len(registry.subjects[f"{topics.output}-value"]), status.counters["rejected"]) == (2, 2)
    assert verified(topics, schema_registry=registry.url) == 120


def test_a_registry_that_is_away_is_waited_for(broker, registry):
    topics = Topics(broker)
    send(topics, registry, Avro())
    registry.is_away = True
    with running(topics, schema_registry=registry.url) as engine:
        wait_until(lambda: engine.statuses() and not engine.health().is_ready)
        time.sleep(1.5)
        assert topics.consumed() == 0
        registry.is_away = False
        wait_until(lambda: topics.consumed() == 120 and engine.health().is_ready)
        assert engine.statuses()[0].counters["rejected"] == 0


def test_without_a_registry_framed_json_is_read_and_the_rest_names_the_flag(broker, registry):
    topics = Topics(broker)
    send(topics, registry, Json())
    send(topics, registry, Avro())
    consume(topics, 240)
    assert [json.loads(message.value[5:])["arm"] for message in topics.read()] == ARMS
    assert (
        b"--schema-registry"
        in dict(topics.read(f"{topics.group}-{topics.input}-rejects")[0].headers)["streambal.reason"]
    )
