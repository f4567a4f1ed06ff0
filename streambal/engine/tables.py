"""State that grows with the stream, and so lives on disk: units by id, and the journal."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

_SCHEMA = """
CREATE TABLE IF NOT EXISTS units (
    id TEXT PRIMARY KEY, arm TEXT NOT NULL, probability REAL, phase INTEGER, started REAL, job BLOB
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS running ON units (started) WHERE started IS NOT NULL;
CREATE TABLE IF NOT EXISTS journal (record INTEGER, kind TEXT NOT NULL, detail TEXT NOT NULL);
CREATE INDEX IF NOT EXISTS by_record ON journal (record);
"""
_CACHE_KIB = 128 << 10
_IDS_A_QUERY = 512


class Unit(NamedTuple):
    """`job` is what a running job holds, as JSON, and `started` is set while it can expire."""

    id: str
    arm: str
    probability: float | None
    phase: int | None
    started: float | None = None
    job: str | None = None


class Entry(NamedTuple):
    """Something outside the input that happened after `record` records: a block's "cut", or new "arms"."""

    record: int
    kind: str
    detail: Any = None


class Tables:
    """Writes join the connection's open transaction. Without a connection it uses a temporary file."""

    def __init__(self, connection: sqlite3.Connection | None = None) -> None:
        if connection is None:
            connection = sqlite3.connect("", check_same_thread=False)
            connection.execute("PRAGMA journal_mode = OFF")
        self._db = connection
        self._db.executescript(f"PRAGMA cache_size = -{_CACHE_KIB}; {_SCHEMA}")

    def find(self, ids: Sequence[str]) -> dict[str, Unit]:
        found = {}
        for start in range(0, len(ids), _IDS_A_QUERY):
            some = ids[start : start + _IDS_A_QUERY]
            for row in self._db.execute(f"SELECT * FROM units WHERE id IN (?{',?' * (len(some) - 1)})", some):
                found[row[0]] = Unit(*row)
        return found

    def put(self, units: Sequence[Sequence[Any]]) -> None:
        self._db.executemany("INSERT OR REPLACE INTO units VALUES (?, ?, ?, ?, ?, ?)", units)

    def started_by(self, moment: float) -> list[Unit]:
        """The oldest few of the running jobs that started at or before `moment`."""
        query = "SELECT * FROM units WHERE started <= ? ORDER BY started, id LIMIT 1000"
        return [Unit(*row) for row in self._db.execute(query, (moment,))]

    def note(self, entry: Entry) -> None:
        self._db.execute("INSERT INTO journal VALUES (?, ?, ?)", (entry.record, entry.kind, json.dumps(entry.detail)))

    def journal(self, after: int = -1) -> Iterator[Entry]:
        query = "SELECT * FROM journal WHERE record > ? ORDER BY record, rowid"
        return (Entry(record, kind, json.loads(detail)) for record, kind, detail in self._db.execute(query, (after,)))

    def close(self) -> None:
        self._db.close()
