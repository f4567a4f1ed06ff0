"""A partition's state in a compacted topic.

Keys are `P/checkpoint/N`, for the pieces of partition P's latest checkpoint, and `P/tables/UNIQUE`, for
rows added to its tables. Each value starts with the format's version and a count of pieces.
"""

import json
import struct
import uuid
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from streambal import codec
from streambal.engine.records.batch import Position
from streambal.engine.state.tables import Entry, Group, SqliteTables, Unit
from streambal.errors import StateError

from .cluster import Cluster
from .sending import Sender

FORMAT = 1
PIECE_BYTES = 500_000  # half of a broker's usual limit
_PREFIX = struct.Struct("<HI")


def restore(messages: Iterator[list[Any]], partition: int, tables: SqliteTables) -> bytes | None:
    """Fill the tables from a state topic's messages, and return the checkpoint."""
    pieces: dict[int, bytes] = {}
    count = 0
    for message in (message for some in messages for message in some):
        if message.value is None or not (message.key or b"").startswith(b"%d/" % partition):
            continue
        with codec.reading_state():
            version, stated_count = _PREFIX.unpack_from(message.value)
            if version != FORMAT:
                raise StateError(
                    f"the state topic has format {version} and this release reads {FORMAT}; upgrade streambal"
                )
            _, kind, name = message.key.split(b"/")
            if kind == b"checkpoint":
                pieces[int(name)], count = message.value[_PREFIX.size :], stated_count
                continue
            rows = json.loads(zlib.decompress(message.value[_PREFIX.size :]))
            # The base class's methods, so that restored rows are not sent again.
            tables.insert(rows["units"])
            for entry in rows["journal"]:
                SqliteTables.note(tables, Entry(*entry))
    with codec.reading_state():
        return b"".join(pieces[index] for index in range(count)) or None


class _LoggedTables(SqliteTables):
    """A local copy on temporary disk, which remembers what has changed since the last commit."""

    def __init__(self) -> None:
        super().__init__()
        self.changes: dict[str, list[Any]] = {"units": [], "journal": []}

    def _write(self, units: list[Unit], groups: list[Group]) -> None:
        super()._write(units, groups)
        self.changes["units"] += [Unit(i, a.arm, a.probability, a.phase) for a, ids in groups for i in ids] + units

    def note(self, entry: Entry) -> None:
        super().note(entry)
        self.changes["journal"].append(entry)


def _packed(table: str, rows: list[Any]) -> Iterator[bytes]:
    data = zlib.compress(json.dumps({"units": [], "journal": []} | {table: rows}).encode(), 1)
    if len(data) <= PIECE_BYTES or len(rows) == 1:
        yield data
    else:
        yield from _packed(table, rows[: len(rows) // 2])
        yield from _packed(table, rows[len(rows) // 2 :])


class TopicStore:
    durable = True

    def __init__(
        self, cluster: Cluster, topic: str, partition: int, sender: Sender, finish: Callable[[Position], None]
    ) -> None:
        self._cluster, self._topic, self._partition = cluster, topic, partition
        self._sender, self._finish = sender, finish
        self._home = partition % cluster.partitions(topic)
        self._logged = _LoggedTables()
        self.tables = self._logged

    def load(self) -> bytes | None:
        return restore(self._cluster.read_all(self._topic, self._home), self._partition, self.tables)

    def commit(self, checkpoint: bytes, source: Position) -> None:
        self.tables.flush()
        for table, rows in self._logged.changes.items():
            for data in _packed(table, rows) if rows else ():
                self._send(f"tables/{uuid.uuid4().hex}", 1, data)
            rows.clear()
        starts = range(0, len(checkpoint), PIECE_BYTES)
        for index, start in enumerate(starts):
            self._send(f"checkpoint/{index}", len(starts), checkpoint[start : start + PIECE_BYTES])
        self._finish(source)

    def _send(self, name: str, count: int, data: bytes) -> None:
        key = f"{self._partition}/{name}".encode()
        self._sender.send(self._topic, _PREFIX.pack(FORMAT, count) + data, key, None, self._home)

    def close(self) -> None:
        self._sender.close()
        self.tables.close()
