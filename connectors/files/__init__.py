"""Files, standard input and standard output."""

from .replay import open_replay
from .sinks import open_sink
from .source import open_source
from .whole import read_columns

__all__ = ["open_replay", "open_sink", "open_source", "read_columns"]
