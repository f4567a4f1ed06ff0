"""What `verify` needs of a run over Kafka."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing

from streambal.config import KafkaSettings, validated
from streambal.engine.connectors import scheme_of
from streambal.engine.records.fields import AddedFields
from streambal.engine.state.checkpoint import Checkpoint
from streambal.engine.state.tables import SqliteTables
from streambal.engine.verify import Mismatch, Part, Recording
from streambal.errors import ConfigError, InputError

from .. import jsontext
from . import state
from .cluster import ARM_FIELD, Address, Cluster, as_broker_error
from .messages import VECTOR_TYPES, MessageBatch
from .sink import SOURCE_HEADER
from .source import state_topic

Outputs = dict[int, list[tuple[int, str, str]]]  # by input partition: order, place, arm


def open_replay(given: KafkaSettings) -> Iterator[Recording]:
    address = Address.parse(given.input, "input")
    topic, outputs = state_topic(given, address.topic), None
    with closing(Cluster(address.servers, given)) as cluster, as_broker_error(cluster):
        # Every state is read before any output, so that a live run's outputs cover its states.
        states = {}
        for number in range(cluster.partitions(address.topic)):
            with closing(SqliteTables()) as tables:
                if saved := state.restore(cluster.read_all(topic, number % cluster.partitions(topic)), number, tables):
                    states[number] = Checkpoint.from_bytes(saved), list(tables.journal())
        for number, (checkpoint, journal) in states.items():
            settings = validated(
                KafkaSettings,
                checkpoint.design
                | {name: checkpoint.replay[name] for name in ("input", "output", "arm_column")}
                | given.model_dump(include={"output"}, exclude_none=True),
            )
            fields = AddedFields.avoiding(settings.columns, settings)
            if outputs is None:
                outputs = _recorded(cluster, settings, fields.arm, {address.topic, topic})
            batches = (
                MessageBatch(some, settings.columns, fields.names, settings.id)
                for some in cluster.read_all(address.topic, number)
            )
            yield Recording(
                number,
                checkpoint,
                journal,
                [Part(batches, ((place, arm) for _, place, arm in sorted(outputs[number])), checkpoint.records)],
            )


def _recorded(cluster: Cluster, settings: KafkaSettings, field: str, others: set[str]) -> Outputs:
    if scheme_of(settings.output) != "kafka":
        raise ConfigError("output: a Kafka run can be verified only against its output topics")
    template = Address.parse(settings.output, "output").topic
    pattern = re.escape(template).replace(re.escape(ARM_FIELD), ".+")
    outputs: Outputs = defaultdict(list)
    topics = [
        topic
        for topic in cluster.topics()
        if re.fullmatch(pattern, topic) and topic not in others and not topic.endswith("-rejects")
    ]
    for topic, number in [(name, k) for name in topics for k in range(cluster.partitions(name))]:
        for message in (
            message for some in cluster.read_all(topic, number) for message in some if message.value is not None
        ):
            place, headers = f"{topic}, partition {number}, offset {message.offset}", dict(message.headers)
            try:
                is_vector = message.value[:4] in VECTOR_TYPES
                arm = headers[field].decode() if is_vector else jsontext.parse_object(message.value)[field]
                origin, order = (
                    map(int, headers[SOURCE_HEADER].split(b":"))
                    if SOURCE_HEADER in headers
                    else (number, message.offset)
                )
            except (InputError, KeyError, ValueError):
                raise Mismatch(f"{place} is not an output of streambal") from None
            outputs[origin].append((order, place, arm))
    return outputs
