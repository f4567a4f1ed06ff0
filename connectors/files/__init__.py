"""Files, standard input and standard output."""

from streambal.config import FileSettings

from .replay import open_replay
from .sinks import open_sink
from .source import open_source
from .whole import read_columns

SETTINGS = FileSettings

__all__ = ["SETTINGS", "open_replay", "open_sink", "open_source", "read_columns"]
