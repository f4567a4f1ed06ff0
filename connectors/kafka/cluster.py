"""Addresses, clients and topics."""

import re
import ssl
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.admin import ConfigResource

from streambal import limits
from streambal.config import KafkaSettings
from streambal.errors import ConfigError, StreambalError, shown, suggestion

ARM_FIELD = "{arm}"
_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")


class BrokerError(StreambalError):
    """Kafka could not be reached, or refused something that trying again would not fix."""


def checked_topic(name: str, field: str) -> str:
    if not _TOPIC_NAME.fullmatch(name):
        raise ConfigError(f"{field}: {shown(name)} is not a topic name; use letters, digits, '.', '_' and '-'")
    return name


@dataclass(frozen=True)
class Address:
    servers: tuple[str, ...]
    topic: str

    @classmethod
    def parse(cls, url: str | None, field: str) -> Self:
        servers, _, topic = (url or "").partition("://")[2].partition("/")
        if "@" in (url or ""):  # not shown, because it holds a password
            raise ConfigError(
                f"{field}: keep credentials out of the URL; use --kafka-username and STREAMBAL_KAFKA_PASSWORD"
            )
        if not topic or not all(re.fullmatch(r"(\[.+\]|[^:]+)(:[0-9]{1,5})?", server) for server in servers.split(",")):
            raise ConfigError(f"{field}: expected kafka://HOST:PORT/TOPIC, not {shown(url)}")
        checked_topic(topic.replace(ARM_FIELD, "arm") if field == "output" else topic, field)
        return cls(tuple(servers.split(",")), topic)


class Cluster:
    def __init__(self, servers: tuple[str, ...], settings: KafkaSettings) -> None:
        self.name, self.timeout = ",".join(servers), settings.kafka_timeout
        self.timeout_ms = int(self.timeout * 1000)
        uses_sasl = settings.kafka_security.startswith("SASL")
        if uses_sasl != bool(settings.kafka_username and settings.kafka_password):
            raise ConfigError("kafka_security: SASL goes together with --kafka-username and STREAMBAL_KAFKA_PASSWORD")
        if (settings.kafka_ca_file or settings.kafka_cert_file) and not settings.kafka_security.endswith("SSL"):
            raise ConfigError("kafka_security: certificates need SSL or SASL_SSL")
        self._common = {
            "bootstrap_servers": list(servers),
            "client_id": "streambal",
            "bootstrap_timeout_ms": self.timeout_ms,
            "reconnect_backoff_max_ms": 1000,
            "security_protocol": settings.kafka_security,
            "ssl_context": _tls_context(settings) if settings.kafka_security.endswith("SSL") else None,
            "sasl_mechanism": settings.kafka_sasl_mechanism if uses_sasl else None,
            "sasl_plain_username": settings.kafka_username,
            "sasl_plain_password": settings.kafka_password and settings.kafka_password.get_secret_value(),
        }
        self._partitions: dict[str, int] = {}
        try:
            self._admin = KafkaAdminClient(**self._common)
        except errors.KafkaError as error:
            raise BrokerError(
                f"cannot connect to Kafka at {self.name} within {self.timeout:g} s ({error}); "
                "check the address, --kafka-security and the credentials"
            ) from None

    def consumer(self, **options: Any) -> Any:
        defaults = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", "max_poll_records": 5000}
        fixed = {"enable_auto_commit": False, "allow_auto_create_topics": False, "metrics_enabled": False}
        return KafkaConsumer(**self._common, **defaults | fixed | options)

    def producer(self, transactional_id: str | None) -> Any:
        return KafkaProducer(
            **self._common,
            transactional_id=transactional_id,
            linger_ms=10,
            batch_size=1 << 18,
            max_request_size=2 * limits.RECORD_BYTES,
            max_block_ms=self.timeout_ms,
            metrics_enabled=False,
        )

    def partitions(self, topic: str, create: int | None = None, configs: dict[str, str] | None = None) -> int:
        """How many partitions a topic has. A missing one is made with `create` of them."""
        if topic not in self._partitions:
            existing = self._admin.list_topics()
            if topic not in existing:
                if create is None:
                    raise ConfigError(f"Kafka at {self.name} has no topic {shown(topic)}{suggestion(topic, existing)}")
                with suppress(errors.TopicAlreadyExistsError):  # another instance was quicker
                    self._admin.create_topics({topic: {"num_partitions": create, "configs": configs or {}}})
                self._admin.wait_for_topics([topic], self.timeout_ms)
            self._partitions[topic] = len(self._admin.describe_topics([topic])[0]["partitions"])
        return self._partitions[topic]

    def topics(self) -> list[str]:
        return list(self._admin.list_topics())

    def cleanup_policy(self, topic: str) -> str | None:
        """None if the broker will not say."""
        try:
            described = self._admin.describe_configs([ConfigResource("topic", topic)], config_filter="all")
            return str(described["topic"][topic]["cleanup.policy"]["value"])
        except (KeyError, errors.KafkaError):
            return None

    def read_all(self, topic: str, number: int) -> Iterator[list[Any]]:
        """Every committed message of one partition, up to its present end."""
        place = TopicPartition(topic, number)
        # The true end, not the last stable offset: another producer's open transaction could hide our commit.
        with closing(self.consumer(isolation_level="read_uncommitted")) as probe:
            end = probe.end_offsets([place], self.timeout_ms)[place]
        if end == 0:
            return
        with closing(self.consumer(fetch_max_wait_ms=50)) as consumer:
            consumer.assign([place])
            consumer.seek_to_beginning(place)
            reached, deadline = -1, 0.0
            # Transaction markers take up offsets, so the last message is not the end.
            while (position := consumer.position(place, self.timeout_ms) or 0) < end:
                if position > reached:
                    reached, deadline = position, time.monotonic() + 2 * self.timeout
                if time.monotonic() > deadline:
                    raise errors.KafkaTimeoutError(f"reading {topic} stalled at offset {position} of {end}")
                if messages := consumer.poll(20).get(place):
                    yield messages

    def close(self) -> None:
        self._admin.close()


def _tls_context(settings: KafkaSettings) -> ssl.SSLContext:
    """Verifies the broker's certificate and name, against the system's authorities unless others are given."""
    try:
        context = ssl.create_default_context(cafile=settings.kafka_ca_file)
        if settings.kafka_cert_file:
            password = settings.kafka_key_password.get_secret_value() if settings.kafka_key_password else ""
            context.load_cert_chain(settings.kafka_cert_file, settings.kafka_key_file, password)
    except OSError as error:
        raise ConfigError(f"kafka_ca_file, kafka_cert_file or kafka_key_file cannot be used: {error}") from None
    return context


@contextmanager
def as_broker_error(cluster: Cluster) -> Iterator[None]:
    try:
        yield
    except errors.KafkaError as error:
        raise BrokerError(f"Kafka at {cluster.name}: {error}") from None
