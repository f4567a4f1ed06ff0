"""Kafka topics, with outputs, state and offsets committed in one transaction."""

from streambal.config import KafkaSettings

from .replay import open_replay
from .sink import open_sink
from .source import open_source

SETTINGS = KafkaSettings

__all__ = ["SETTINGS", "open_replay", "open_sink", "open_source"]
