"""kafka:// URLs, and the names of a run's topics."""

import re
from dataclasses import dataclass
from typing import Self

from streambal.config import KafkaSettings
from streambal.engine.connectors import scheme_of
from streambal.errors import ConfigError, shown

ARM_FIELD = "{arm}"
_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")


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


def state_topic(settings: KafkaSettings, topic: str) -> str:
    if not settings.group:
        raise ConfigError("group: Kafka needs --group NAME, which also names the state")
    return checked_topic(settings.state_topic or f"{settings.group}-{topic}-state", "state_topic")


def rejects_topic(settings: KafkaSettings, topic: str) -> str:
    is_url = scheme_of(settings.rejects) == "kafka"
    stated = Address.parse(settings.rejects, "rejects").topic if is_url else settings.rejects
    return checked_topic(stated or f"{settings.group}-{topic}-rejects", "rejects")
