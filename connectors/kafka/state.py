"""The format of a partition's state in a compacted topic.

Keys are `P/checkpoint/N`, for the pieces of partition P's latest checkpoint, and `P/tables/NAME`, for segments: rows of
its tables, which replace those in earlier messages. Each value starts with the format's version and a count of pieces.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import orjson

from streambal import codec
from streambal.engine.records.batch import Assignment
from streambal.engine.state.tables import Entry, SqliteTables
from streambal.errors import StateError

from .clients.protocol import Messages

FORMAT = 2
PIECE_BYTES = 500_000  # half of a broker's usual limit
_PREFIX = struct.Struct("<HI")


@dataclass
class Segment:
    groups: list[tuple[str, float | None, int | None, list[str]]] = field(
        default_factory=list
    )  # an answer, and its ids
    units: list[Sequence[Any]] = field(default_factory=list)  # whole rows, of jobs above all
    journal: list[Sequence[Any]] = field(default_factory=list)
    replaces_journal: bool = False

    def __len__(self) -> int:
        return sum(len(group[3]) for group in self.groups) + len(self.units) + len(self.journal)

    def packed(self, most_bytes: int) -> Iterator[tuple[bytes, int]]:
        """As values that fit, each with its number of rows."""
        data = zlib.compress(orjson.dumps(self, default=tuple), 1)
        if len(data) <= most_bytes or len(self) <= 1:
            yield value_of(data), len(self)
            return
        tables = [("groups", self.groups), ("units", self.units), ("journal", self.journal)]
        filled: list[tuple[str, Any]] = [(name, rows) for name, rows in tables if rows]
        name, rows = filled[0]
        if len(filled) > 1:
            parts = [{name: rows} for name, rows in filled]
        elif len(rows) > 1:
            parts = [{name: rows[: len(rows) // 2]}, {name: rows[len(rows) // 2 :]}]
        else:
            *answer, ids = rows[0]
            parts = [{name: [(*answer, half)]} for half in (ids[: len(ids) // 2], ids[len(ids) // 2 :])]
        for index, part in enumerate(parts):
            yield from Segment(**part, replaces_journal=self.replaces_journal and not index).packed(most_bytes)


def value_of(data: bytes, pieces: int = 1) -> bytes:
    return _PREFIX.pack(FORMAT, pieces) + data


def restore(batches: Iterable[Messages], partition: int, tables: SqliteTables) -> tuple[bytes | None, dict[str, int]]:
    """Fill the tables from a state topic's messages. Returns the checkpoint, and the rows of each segment by name."""
    pieces: dict[int, bytes] = {}
    segments: dict[str, int] = {}
    count, own = 0, b"%d/" % partition
    for key, value in (pair for batch in batches for pair in zip(batch.keys, batch.values, strict=True)):
        if not (key and key.startswith(own)):
            continue
        with codec.reading_state():
            _, kind, name = key.decode().split("/")
            if value is None:
                segments.pop(name, None)
                continue
            version, stated_count = _PREFIX.unpack_from(value)
            if not 1 <= version <= FORMAT:
                raise StateError(
                    f"the state topic has format {version} and this release reads {FORMAT}; upgrade streambal"
                )
            if kind == "checkpoint":
                pieces[int(name)], count = value[_PREFIX.size :], stated_count
                continue
            segment = Segment(**orjson.loads(zlib.decompress(value[_PREFIX.size :])))
            segments[name] = len(segment)
            tables.insert(segment.units, [(Assignment(*group[:3]), group[3]) for group in segment.groups])
            if segment.replaces_journal:
                tables.clear_journal()
            for entry in segment.journal:
                SqliteTables.note(tables, Entry(*entry))  # the base class's, so that it is not sent again
    with codec.reading_state():
        return b"".join(pieces[index] for index in range(count)) or None, segments
