"""A partition's store: a local copy of its tables, whose changes go to the state topic with each commit.

Compaction removes only keys that are written again. So when the segments hold half as much again as the live tables,
a sweep writes the tables anew, a part with each commit, and then deletes the segments from before it.
"""

import heapq
import itertools
import sqlite3
import uuid
from collections.abc import Callable

from streambal.engine.records.batch import Position
from streambal.engine.state.tables import Entry, Group, SqliteTables, Unit

from . import state
from .clients.protocol import Commit
from .cluster import Topic
from .sending import Sender
from .state import Segment

_ROWS_A_SEGMENT = 20  # what a message costs a restore, apart from its rows
_SLACK, _SWEPT_AT_LEAST = 500, 10_000


class LocalCopy(SqliteTables):
    """On temporary disk. It outlives a failed transaction, so that going back to the last commit needs no restore."""

    def __init__(self) -> None:
        self.connection = sqlite3.connect("", check_same_thread=False)
        super().__init__(self.connection)
        self.checkpoint: bytes | None = None
        self.segments: dict[str, int] = {}
        self.commit_note: str | None = None  # identifies the commit that this is a copy of
        self.unconfirmed: tuple[str, bytes, dict[str, int | None]] | None = None  # a commit in flight, and its changes
        self.changes = Segment()
        self.before_write: Callable[[], None] = lambda: None

    def _write(self, units: list[Unit], groups: list[Group]) -> None:
        self.before_write()
        super()._write(units, groups)
        self.changes.groups += [(answer.arm, answer.probability, answer.phase, ids) for answer, ids in groups]
        self.changes.units += units

    def note(self, entry: Entry) -> None:
        self.before_write()
        super().note(entry)
        self.changes.journal.append(entry)

    def confirm(self) -> None:
        """The commit in flight has succeeded."""
        if self.unconfirmed:
            self.commit_note, self.checkpoint, changed = self.unconfirmed
            self.unconfirmed = None
            self.connection.commit()
            for name, rows in changed.items():
                if rows is None:
                    self.segments.pop(name, None)
                else:
                    self.segments[name] = rows

    def go_back_to(self, commit: Commit | None) -> bool:
        """Whether this is, or can be made, a copy of the partition's last commit."""
        self.drop_unwritten()
        if commit and self.unconfirmed and self.unconfirmed[0] == commit.note:
            self.confirm()
        self.connection.rollback()
        self.changes, self.unconfirmed = Segment(), None
        return bool(commit and commit.note == self.commit_note)


class TopicStore:
    durable = True

    def __init__(
        self, tables: LocalCopy, sender: Sender, topic: Topic, source: tuple[str, int], *, waits: bool, keeps_cuts: bool
    ) -> None:
        """`source` is the input partition. Unless it `waits`, a commit is still in flight when it returns."""
        self.tables, self._sender, self._topic, self._source = tables, sender, topic, source
        self._waits, self._keeps_cuts = waits, keeps_cuts
        self._home, self._most_bytes = source[1] % topic.partitions, min(state.PIECE_BYTES, topic.most_bytes // 2)
        self._changed: dict[str, int | None] = {}
        # Names are used again, so that deleted segments do not pile up as tombstones.
        taken = {int(name) for name in tables.segments if _is_numbered(name)}
        self._unused = itertools.count(max(taken, default=-1) + 1)
        self._freed = sorted(set(range(max(taken, default=0))) - taken)
        self._cost = sum(tables.segments.values()) + _ROWS_A_SEGMENT * len(tables.segments)
        self._count_again_at = 0.0
        self._swept_to: str | None = None  # the last id, while a sweep is under way
        self._outdated: dict[str, int] = {}
        tables.before_write = self.settle

    def load(self) -> bytes | None:
        return self.tables.checkpoint

    def settle(self) -> None:
        if self.tables.unconfirmed:
            self._sender.settle()
            self.tables.confirm()

    def commit(self, checkpoint: bytes, source: Position) -> None:
        tables = self.tables
        self.settle()
        tables.flush()
        changes, tables.changes, self._changed = tables.changes, Segment(), {}
        if len(changes):
            self._add(changes)
        self._sweep(_SWEPT_AT_LEAST + 2 * len(changes))
        starts = range(0, len(checkpoint), self._most_bytes)
        for index, start in enumerate(starts):
            self._send(f"checkpoint/{index}", state.value_of(checkpoint[start : start + self._most_bytes], len(starts)))
        tables.unconfirmed = (note := uuid.uuid4().hex), checkpoint, self._changed
        self._sender.commit(*self._source, None if source is None else Commit(source, note))
        if self._waits:
            self.settle()

    def _sweep(self, most: int) -> None:
        tables = self.tables
        if self._swept_to is None:
            if self._cost <= self._count_again_at:
                return
            self._count_again_at = 1.5 * tables.count(with_cuts=self._keeps_cuts) + _SLACK
            if self._cost <= self._count_again_at:
                return
            self._swept_to = ""
            self._outdated = tables.segments | {name: rows for name, rows in self._changed.items() if rows is not None}
        units, groups, whole = (
            tables.units_after(self._swept_to, most),
            dict[tuple[str, float | None, int | None], list[str]](),
            [],
        )
        for unit in units:
            if unit[5]:
                whole.append(unit)
            else:
                groups.setdefault(unit[1:4], []).append(unit[0])
        is_last = len(units) < most
        # The ends of blocks are only for `verify`, which cannot run once the input's start is gone.
        journal = [entry for entry in tables.journal() if self._keeps_cuts or entry.kind != "cut"] if is_last else []
        self._add(Segment([(*answer, ids) for answer, ids in groups.items()], whole, list(journal), is_last))
        self._swept_to = None if is_last else units[-1][0]
        for name, rows in self._outdated.items() if is_last else ():
            self._send(f"tables/{name}", None)
            self._changed[name], self._cost = None, self._cost - rows - _ROWS_A_SEGMENT
            if _is_numbered(name):
                heapq.heappush(self._freed, int(name))

    def _add(self, segment: Segment) -> None:
        for value, rows in segment.packed(self._most_bytes):
            name = str(heapq.heappop(self._freed) if self._freed else next(self._unused))
            self._send(f"tables/{name}", value)
            self._changed[name], self._cost = rows, self._cost + rows + _ROWS_A_SEGMENT

    def _send(self, name: str, value: bytes | None) -> None:
        self._sender.send_one(self._topic.name, self._home, value, f"{self._source[1]}/{name}".encode())

    def close(self) -> None:
        """The local copy belongs to the partition."""
        self._sender.close()


def _is_numbered(name: str) -> bool:
    """Format 1 gave segments long, random names."""
    return name.isdecimal() and len(name) < 10
