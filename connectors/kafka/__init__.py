"""Kafka topics, with outputs, state and offsets committed in one transaction."""

from .replay import open_replay
from .sink import open_sink
from .source import open_source

__all__ = ["open_replay", "open_sink", "open_source"]
