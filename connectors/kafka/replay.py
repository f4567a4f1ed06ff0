"""What `verify` needs of a run over Kafka."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing

from streambal.config import KafkaSettings
from streambal.engine.connectors import scheme_of
from streambal.engine.records.fields import AddedFields
from streambal.engine.state.checkpoint import Checkpoint
from streambal.engine.state.tables import Entry, SqliteTables
from streambal.engine.verify import Mismatch, Part, Recording
from streambal.errors import ConfigError, InputError

from . import state
from .address import ARM_FIELD, Address, rejects_topic, state_topic
from .cluster import Cluster
from .dead_letters import REASON_HEADER
from .messages import TOO_LARGE, VECTOR_TYPES, MessageBatch, Payloads
from .schemas.registry import UNKNOWN_SCHEMA
from .sink import SOURCE_HEADER

Outputs = dict[int, list[tuple[int, str, str]]]  # by input partition: order, place, arm


def open_replay(given: KafkaSettings) -> Iterator[Recording]:
    address = Address.parse(given.input, "input")
    with closing(Cluster(address.servers, given)) as cluster:
        home = cluster.topic(state_topic(given, address.topic))
        # Every state is read before any output, so that a live run's outputs cover its states.
        states = {}
        for number in range(cluster.topic(address.topic).partitions):
            with closing(SqliteTables()) as tables:
                if saved := state.restore(cluster.read_all(home.name, number % home.partitions), number, tables)[0]:
                    states[number] = Checkpoint.from_bytes(saved), list(tables.journal())
        if not states:
            return
        first = next(iter(states.values()))[0]
        recorded = {name: first.replay.get(name) for name in ("output", "arm_column", "rejects")}
        settings = given.changed(**first.design | recorded | given.model_dump(include={"output"}, exclude_none=True))
        payloads = Payloads(settings, AddedFields.avoiding(settings.columns, settings))
        rejects = rejects_topic(settings, address.topic)
        topics = _output_topics(cluster, settings, {address.topic, home.name, rejects})
        outputs, refused = _recorded(cluster, topics, payloads), _refused(cluster, rejects)
        for number, (checkpoint, journal) in states.items():
            batches = (
                MessageBatch(some, payloads, refused=refused[number])
                for some in cluster.read_all(address.topic, number)
            )
            part = Part(batches, ((place, arm) for _, place, arm in sorted(outputs[number])), checkpoint.records)
            gone = functools.partial(
                _what_is_gone, cluster, address.topic, number, checkpoint, journal, [*topics, rejects]
            )
            yield Recording(number, checkpoint, journal, [part], gone)


def _output_topics(cluster: Cluster, settings: KafkaSettings, others: set[str]) -> list[str]:
    if scheme_of(settings.output) != "kafka":
        raise ConfigError("output: a Kafka run can be verified only against its output topics")
    pattern = re.escape(Address.parse(settings.output, "output").topic).replace(re.escape(ARM_FIELD), ".+")
    return [name for name in cluster.client.topics() if re.fullmatch(pattern, name) and name not in others]


def _messages(cluster: Cluster, topic: str) -> Iterator[tuple[int, int, bytes | None, dict[str, bytes | None]]]:
    for number in range(cluster.topic(topic).partitions):
        for some in cluster.read_all(topic, number):
            for offset, value, headers in zip(some.offsets, some.values, some.headers, strict=True):
                yield number, offset, value, dict(headers or ())


def _recorded(cluster: Cluster, topics: list[str], payloads: Payloads) -> Outputs:
    outputs: Outputs = defaultdict(list)
    for topic in topics:
        for number, offset, value, headers in _messages(cluster, topic):
            if value is None:
                continue
            place, field = f"{topic}, partition {number}, offset {offset}", payloads.fields.arm
            try:
                arm = (headers[field] or b"").decode() if value[:4] in VECTOR_TYPES else payloads.decode(value)[field]
                origin, order = map(int, (headers.get(SOURCE_HEADER) or b"%d:%d" % (number, offset)).split(b":"))
            except (InputError, KeyError, ValueError) as error:
                if "--schema-registry" in str(error):
                    raise ConfigError(f"{place}: {error}") from None
                raise Mismatch(f"{place} is not an output of streambal") from None
            outputs[origin].append((order, place, arm))
    return outputs


def _refused(cluster: Cluster, topic: str) -> dict[int, dict[int, str]]:
    """Messages that were rejected for how things stood then, which a replay cannot work out again."""
    refused: dict[int, dict[int, str]] = defaultdict(dict)
    for *_, headers in _messages(cluster, topic) if topic in cluster.client.topics() else ():
        reason = (headers.get(REASON_HEADER) or b"").decode(errors="replace")
        if reason.startswith((TOO_LARGE, UNKNOWN_SCHEMA)):
            number, offset = map(int, (headers[SOURCE_HEADER] or b"").split(b":"))
            refused[number][offset] = reason
    return refused


def _what_is_gone(
    cluster: Cluster, topic: str, number: int, checkpoint: Checkpoint, journal: list[Entry], written: list[str]
) -> str | None:
    """What retention or compaction has taken, if anything, of all that a verdict needs."""
    start = next((entry.detail for entry in journal if entry.kind == "start"), 0)
    if cluster.extent(topic, number, cluster.timeout)[0] > start or _is_compacted(cluster, topic):
        left = sum(
            offset < (checkpoint.source or 0) for some in cluster.read_all(topic, number) for offset in some.offsets
        )
        if left < checkpoint.records:
            return f"{topic}, partition {number} has only {left:,} of the {checkpoint.records:,} records that were read"
    for name in cluster.client.topics().keys() & written:
        firsts = (cluster.extent(name, k, cluster.timeout)[0] for k in range(cluster.topic(name).partitions))
        if any(firsts) or _is_compacted(cluster, name):
            return f"retention or compaction has removed messages from {name}"
    return None


def _is_compacted(cluster: Cluster, topic: str) -> bool:
    return "compact" in cluster.topic(topic).configs.get("cleanup.policy", "")
