"""State that grows with the stream, and so lives on disk: units by id, and the journal."""

import functools
import json
import sqlite3
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from streambal.engine.records.batch import Assignment
from streambal.engine.state.bloom import BloomFilter
from streambal.engine.state.id_arrays import json_array

_SCHEMA = """
CREATE TABLE IF NOT EXISTS units (
    id TEXT PRIMARY KEY, arm TEXT NOT NULL, probability REAL, phase INTEGER, started REAL, job BLOB
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS running ON units (started) WHERE started IS NOT NULL;
CREATE TABLE IF NOT EXISTS journal (record INTEGER, kind TEXT NOT NULL, detail TEXT NOT NULL);
CREATE INDEX IF NOT EXISTS by_record ON journal (record);
"""
_CACHE_KIB = 32 << 10
_MOST_UNWRITTEN = 4096
_MOST_UNWRITTEN_NEW = 250_000  # a longer sorted run touches each page of the index fewer times
_SCANNED_FOR_EACH = 50  # unwritten ids that a look-up may go through, for each id that it wants
_LARGE_BATCH = 1000


@functools.lru_cache(maxsize=1 << 12)
def _repeat(arm: str, probability: float | None, phase: int | None) -> Assignment:
    return Assignment(arm, probability, phase, "repeat")


class Unit(NamedTuple):
    """`job` is what a running job holds, as JSON, and `started` is set while it can expire."""

    id: str
    arm: str
    probability: float | None
    phase: int | None
    started: float | None = None
    job: str | None = None

    def repeated(self) -> Assignment:
        return _repeat(self.arm, self.probability, self.phase)


class Entry(NamedTuple):
    """Something outside the input that happened after `record` records: a block's "cut", new "arms", or the
    offset at the "start"."""

    record: int
    kind: str
    detail: Any = None


Group = tuple[Assignment, list[str]]  # new units that hold no job, and their one answer


class Tables(ABC):
    """Writes wait in memory until there are enough to be worth a statement, or something must see them."""

    def __init__(self) -> None:
        self._units: dict[str, Unit] = {}
        self._groups: dict[Assignment, list[str]] = {}
        self._grouped = 0
        self._filter: BloomFilter | None = None
        self.seconds_waited = 0.0  # for writes in the background

    def get(self, unit_id: str) -> Unit | None:
        if self._groups:
            self.flush()
        return self._units.get(unit_id) or self._select_one(unit_id)

    def find(self, ids: list[str]) -> dict[str, Unit]:
        """Those of these distinct ids that are known."""
        if len(ids) >= _LARGE_BATCH and not (self._filter or self._units or self._groups) and self._can_filter():
            self._filter = BloomFilter()
        if self._grouped > _SCANNED_FOR_EACH * len(ids):
            self.flush()
        found = {unit_id: self._units[unit_id] for unit_id in self._units.keys() & ids} if self._units else {}
        wanted = set(self._filter.add(ids) if self._filter else ids).difference(found)
        for answer, own in self._groups.items() if wanted else ():
            values = answer.arm, answer.probability, answer.phase
            found |= {unit_id: Unit(unit_id, *values) for unit_id in wanted.intersection(own)}
        stored = list(wanted.difference(found))
        return found | {row[0]: Unit(*row) for row in self._select(stored)} if stored else found

    def put_one(self, unit: Unit) -> None:
        self._units[unit.id] = unit
        if len(self._units) >= _MOST_UNWRITTEN:
            self.flush()

    def add(self, ids: list[str], answer: Assignment) -> None:
        """New units that hold no job. `find` has just looked for them, which put them in the filter."""
        self._groups.setdefault(answer, []).extend(ids)
        self._grouped += len(ids)
        if self._grouped >= _MOST_UNWRITTEN_NEW:
            self._write_behind()

    def delete(self, unit_id: str) -> None:
        self.flush()
        self._delete(unit_id)

    def drop_unwritten(self) -> None:
        self._units, self._groups, self._grouped = {}, {}, 0

    def started_by(self, moment: float) -> list[Unit]:
        """The oldest few of the running jobs that started at or before `moment`."""
        self.flush()
        return [Unit(*row) for row in self._select_started(moment)]

    def _write_behind(self) -> None:
        """Begin to write what waits, and perhaps return before it is done."""
        if self._units or self._groups:
            units, groups, self._units, self._groups = self._units, self._groups, {}, {}
            self._grouped = 0
            if self._filter and units:
                self._filter.add(units)
            self._write(list(units.values()), list(groups.items()))

    def flush(self) -> None:
        self._write_behind()

    def _can_filter(self) -> bool:
        """Whether the table is empty, and all that it will hold will come through this object."""
        return False

    @abstractmethod
    def _select_one(self, unit_id: str) -> Unit | None: ...

    @abstractmethod
    def _select(self, ids: list[str]) -> Iterable[Sequence[Any]]: ...

    @abstractmethod
    def _select_started(self, moment: float) -> Iterable[Sequence[Any]]: ...

    @abstractmethod
    def _write(self, units: list[Unit], groups: list[Group]) -> None: ...

    @abstractmethod
    def _delete(self, unit_id: str) -> None: ...

    @abstractmethod
    def note(self, entry: Entry) -> None: ...

    @abstractmethod
    def journal(self, after: int = -1) -> Iterator[Entry]: ...


class SqliteTables(Tables):
    """Writes join the connection's open transaction. Without a connection it uses a temporary file."""

    def __init__(self, connection: sqlite3.Connection | None = None) -> None:
        super().__init__()
        if connection is None:
            connection = sqlite3.connect("", check_same_thread=False)
            connection.execute("PRAGMA journal_mode = OFF")
        self._db = connection
        self._db.executescript(f"PRAGMA cache_size = -{_CACHE_KIB}; {_SCHEMA}")
        self._run = self._db.cursor().execute
        self._writer: ThreadPoolExecutor | None = None
        self._writing: Future[None] | None = None

    def flush(self) -> None:
        self._write_behind()
        self.await_writer()

    def after_writing(self, action: Callable[[], None]) -> None:
        """Write what waits, and then do this. If that is much, both go on in the background."""
        self._write_behind()
        if not (self._writer and (writing := self._writing)):
            action()
            return

        def finish() -> None:
            writing.result()
            action()

        self._writing = self._writer.submit(finish)

    def _can_filter(self) -> bool:
        self.await_writer()
        return not self._run("SELECT 1 FROM units LIMIT 1").fetchone()

    def await_writer(self) -> None:
        if writing := self._writing:
            self._writing, started = None, time.monotonic()
            writing.result()
            self.seconds_waited += time.monotonic() - started

    def _select_one(self, unit_id: str) -> Unit | None:
        if self._writing:
            self.await_writer()
        row = self._run("SELECT * FROM units WHERE id = ?", (unit_id,)).fetchone()
        return Unit(*row) if row else None

    def _select(self, ids: list[str]) -> Iterable[Sequence[Any]]:
        self.await_writer()
        if (array := json_array(ids)) is None:
            return filter(None, map(self._select_one, ids))
        return self._db.execute("SELECT units.* FROM json_each(?) CROSS JOIN units ON units.id = value", (array,))

    def _select_started(self, moment: float) -> Iterable[Sequence[Any]]:
        return self._db.execute("SELECT * FROM units WHERE started <= ? ORDER BY started, id LIMIT 1000", (moment,))

    def _write(self, units: list[Unit], groups: list[Group]) -> None:
        self.await_writer()
        if sum(len(ids) for _, ids in groups) < _LARGE_BATCH:
            self.insert(units, groups)
        else:  # SQLite frees the interpreter, so this overlaps with writing the output and reading on
            self._writer = self._writer or ThreadPoolExecutor(1, "streambal-ids")
            self._writing = self._writer.submit(self.insert, units, groups)

    def insert(self, units: Sequence[Sequence[Any]], groups: Sequence[Group] = ()) -> None:
        rows = list(units)
        for answer, ids in groups:
            values = answer.arm, answer.probability, answer.phase
            if (array := json_array(ids)) is None:
                rows += [Unit(unit_id, *values) for unit_id in ids]
                continue
            self._db.execute(
                "INSERT OR REPLACE INTO units SELECT value, ?, ?, ?, NULL, NULL FROM json_each(?)", (*values, array)
            )
        self._db.executemany("INSERT OR REPLACE INTO units VALUES (?, ?, ?, ?, ?, ?)", rows)

    def _delete(self, unit_id: str) -> None:
        self._run("PRAGMA secure_delete = ON")
        self._run("DELETE FROM units WHERE id = ?", (unit_id,))

    def note(self, entry: Entry) -> None:
        self.await_writer()
        self._db.execute("INSERT INTO journal VALUES (?, ?, ?)", (entry.record, entry.kind, json.dumps(entry.detail)))

    def journal(self, after: int = -1) -> Iterator[Entry]:
        self.await_writer()
        query = "SELECT * FROM journal WHERE record > ? ORDER BY record, rowid"
        return (Entry(record, kind, json.loads(detail)) for record, kind, detail in self._db.execute(query, (after,)))

    def first_entry(self, kind: str) -> Entry | None:
        """Among those from before any record."""
        found = self._run("SELECT detail FROM journal WHERE record = 0 AND kind = ?", (kind,)).fetchone()
        return Entry(0, kind, json.loads(found[0])) if found else None

    def clear_journal(self) -> None:
        self._db.execute("DELETE FROM journal")

    def count(self, *, with_cuts: bool) -> int:
        """Of the rows in both tables."""
        self.flush()
        query = "SELECT (SELECT count(*) FROM units) + (SELECT count(*) FROM journal WHERE ? OR kind != 'cut')"
        return int(self._run(query, (with_cuts,)).fetchone()[0])

    def units_after(self, unit_id: str, most: int) -> list[Any]:
        """Rows, in the order of their ids."""
        self.flush()
        return self._run("SELECT * FROM units WHERE id > ? ORDER BY id LIMIT ?", (unit_id, most)).fetchall()

    def drop_unwritten(self) -> None:
        self.await_writer()
        super().drop_unwritten()

    def close(self) -> None:
        if self._writer:
            self._writer.shutdown()
        self._db.close()
