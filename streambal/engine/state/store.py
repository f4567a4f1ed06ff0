"""What a store is; the embedded one behind `--state`; and the stand-in for runs without one."""

import os
import sqlite3
from pathlib import Path
from typing import BinaryIO, Protocol

from streambal.config.experiments import is_database
from streambal.engine.records.batch import Position
from streambal.engine.state.tables import SqliteTables, Tables
from streambal.errors import ConfigError, StateError

FORMAT = 1
_DATABASE, _MARKER = "state.sqlite", "committed"
MOVED = "moved"
_SCANNED_BYTES = 1 << 22


class Store(Protocol):
    """A checkpoint and the tables, which commit together."""

    durable: bool

    @property
    def tables(self) -> Tables: ...

    def load(self) -> bytes | None: ...

    def commit(self, checkpoint: bytes, source: Position) -> None: ...

    def settle(self) -> None:
        """Wait for the last commit, which may have been left in flight."""

    def close(self) -> None:
        """Drop whatever was not committed."""


class AnsweringStore(Store, Protocol):
    """A store behind callers that wait for their answers. Other processes may share it."""

    is_shared: bool

    def begin(self) -> bytes | None:
        """Keep other processes out until the commit, and return `newer()`."""

    def newer(self) -> bytes | None:
        """The checkpoint, unless it is the one that this process last saw."""

    def roll_back(self) -> None:
        """Undo what followed `begin`, in a shared store."""

    def purge(self, unit_id: str) -> None:
        """Leave none of a deleted id's bytes behind."""


def open_store(folder: str | None) -> "FolderStore | TemporaryStore":
    if is_database(folder):
        raise ConfigError("state: a run keeps its state in a folder; PostgreSQL is for `streambal serve` and Assigner")
    if "://" in (folder or ""):
        raise ConfigError("state: this must be a folder, or a URL that starts with postgresql://")
    return FolderStore(Path(folder)) if folder else TemporaryStore()


def open_answering_store(state: str | None, name: str | None) -> AnsweringStore:
    if state and is_database(state):
        from streambal.engine.state.postgres import PostgresStore

        return PostgresStore(state, name)
    return open_store(state)


def sync_folder(folder: Path) -> None:
    """Make a new file's name as durable as its content."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class _Unshared:
    is_shared = False

    def begin(self) -> bytes | None:
        return None

    def newer(self) -> bytes | None:
        return None

    def roll_back(self) -> None:
        """Closing does that."""

    def settle(self) -> None:
        """Nothing is in flight."""


class TemporaryStore(_Unshared):
    durable = False

    def __init__(self) -> None:
        self.tables = SqliteTables()

    def load(self) -> bytes | None:
        return None

    def commit(self, checkpoint: bytes, source: Position) -> None:
        """Nothing outlives the process."""

    def purge(self, unit_id: str) -> None:
        """Its file has no name, and ends with the process."""

    def close(self) -> None:
        self.tables.close()


class FolderStore(_Unshared):
    durable = True

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._scanned: BinaryIO | None = None
        if (folder / MOVED).exists():
            raise StateError(f"{folder} was moved to PostgreSQL; to go back to this copy, delete {folder / MOVED}")
        # The state holds the seed, so only its owner may read it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not (folder / _DATABASE).exists():
            (folder / _DATABASE).touch(mode=0o600)
        self._marked = (folder / _MARKER).exists()
        self._db = sqlite3.connect(folder / _DATABASE, timeout=0, check_same_thread=False)
        try:
            self.tables = self._open()
        except BaseException:
            self._db.close()
            raise

    @staticmethod
    def exists(folder: Path) -> bool:
        return (folder / _DATABASE).exists()

    def _open(self) -> SqliteTables:
        try:
            # The lock lasts as long as the connection, and the system drops it if the process dies.
            self._db.executescript(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                "BEGIN EXCLUSIVE; COMMIT;"
            )
            version = self._db.execute("PRAGMA user_version").fetchone()[0]
            if version > FORMAT:
                raise StateError(
                    f"{self._folder} has format {version} and this release reads {FORMAT}; upgrade streambal"
                )
            verdict = self._db.execute("PRAGMA quick_check(1)").fetchone()[0]
            if verdict != "ok":
                raise sqlite3.DatabaseError(verdict)
            self._db.executescript(
                "CREATE TABLE IF NOT EXISTS checkpoint (only INTEGER PRIMARY KEY, data BLOB NOT NULL);"
                f"PRAGMA user_version = {FORMAT};"
            )
            return SqliteTables(self._db)
        except sqlite3.OperationalError as error:
            busy = error.sqlite_errorcode == sqlite3.SQLITE_BUSY
            reason = "another process is using it" if busy else str(error)
            raise StateError(f"cannot open the state in {self._folder}: {reason}") from None
        except sqlite3.DatabaseError as error:
            raise StateError(f"the state in {self._folder} is damaged: {error}") from None

    def load(self) -> bytes | None:
        row = self._db.execute("SELECT data FROM checkpoint").fetchone()
        # SQLite takes an emptied file for a new database; starting afresh would overwrite the output.
        if row is None and self._marked:
            raise StateError(f"the state in {self._folder} is damaged: {_DATABASE} has lost its checkpoint")
        return bytes(row[0]) if row else None

    def commit(self, checkpoint: bytes, source: Position) -> None:
        self.tables.after_writing(lambda: self._commit(checkpoint))

    def settle(self) -> None:
        self.tables.await_writer()

    def _commit(self, checkpoint: bytes) -> None:
        self._db.execute("INSERT OR REPLACE INTO checkpoint VALUES (1, ?)", (checkpoint,))
        self._db.commit()
        if not self._marked:
            (self._folder / _MARKER).touch()
            sync_folder(self._folder)
            self._marked = True

    def purge(self, unit_id: str) -> None:
        self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        if self._holds(unit_id.encode()):  # a page that was split may keep a stale copy
            self._db.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE);")

    def _holds(self, wanted: bytes) -> bool:
        # It stays open, because closing any descriptor of a file drops the process's locks on it.
        self._scanned = self._scanned or open(self._folder / _DATABASE, "rb", buffering=0)  # noqa: SIM115
        self._scanned.seek(0)
        # A long id goes on in another page, so either end of it counts.
        return any(wanted[:64] in data or wanted[-64:] in data for data in iter(self._read_pages, b""))

    def _read_pages(self) -> bytes:
        assert self._scanned
        return self._scanned.read(_SCANNED_BYTES)

    def close(self) -> None:
        self.tables.close()
        if self._scanned:
            self._scanned.close()
