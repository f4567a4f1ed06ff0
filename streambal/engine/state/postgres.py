"""State in PostgreSQL, which several processes share. Each takes the experiment's row lock for one batch."""

import contextlib
import hashlib
import json
import os
import re
import threading
import time
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from streambal.engine.records.batch import Position
from streambal.engine.state.tables import Entry, Group, Tables, Unit
from streambal.errors import ConfigError, StateError, StoreAway
from streambal.extras import extra

FORMAT = 1
_SCHEMA = f"""
CREATE TABLE streambal_format AS SELECT {FORMAT} AS version;
CREATE TABLE streambal_experiments (
    number integer PRIMARY KEY GENERATED ALWAYS AS IDENTITY, name text UNIQUE NOT NULL, version bigint, checkpoint bytea
);
ALTER TABLE streambal_experiments ALTER checkpoint SET STORAGE MAIN;
CREATE TABLE streambal_units (
    experiment integer, key bytea, id bytea NOT NULL, arm text NOT NULL, probability float8, phase integer,
    started float8, job text, PRIMARY KEY (experiment, key)
);
CREATE INDEX ON streambal_units (experiment, started) WHERE started IS NOT NULL;
CREATE TABLE streambal_journal (
    experiment integer, serial bigint GENERATED ALWAYS AS IDENTITY, record bigint, kind text, detail text,
    PRIMARY KEY (experiment, serial)
);
"""
_UNITS = "SELECT id, arm, probability, phase, started, job FROM streambal_units WHERE experiment = %s"
_PUT_UNITS = """
INSERT INTO streambal_units SELECT %s, sha256(id), id, arm, probability, phase, started, job FROM (
    SELECT decode(hex, 'hex') AS id, * FROM json_to_recordset(%s::json)
    AS (hex text, arm text, probability float8, phase integer, started float8, job text)
) AS given
ON CONFLICT (experiment, key) DO UPDATE SET (arm, probability, phase, started, job) =
    (excluded.arm, excluded.probability, excluded.phase, excluded.started, excluded.job)
"""
_NEWER = """
SELECT version, CASE WHEN version != %s THEN checkpoint END FROM streambal_experiments WHERE number = %s AND name = %s
"""
# A frozen replica must not keep the lock, and a commit must be on disk whatever the server's default.
_SESSION = """
SET lock_timeout = '10s'; SET idle_in_transaction_session_timeout = '8s';
SET default_transaction_isolation = 'read committed';
SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'
"""
_PATIENCE = {"connect_timeout": 2, "tcp_user_timeout": 5000, "keepalives_idle": 5, "keepalives_interval": 2}
_RETRY_SECONDS = 0.25
_SCHEMA_LOCK = 0x5342414C


class Database:
    """One connection, which is made again when it breaks."""

    def __init__(self, url: str) -> None:
        self._psycopg = extra("psycopg", "postgres", "state in PostgreSQL")
        try:
            self._options = _PATIENCE | self._psycopg.conninfo.conninfo_to_dict(url)
        except self._psycopg.Error:  # its message quotes the password
            raise ConfigError("state: this is not a valid PostgreSQL URL; percent-encode the password") from None
        if "@" in f"{self._options.get('host')}{self._options.get('dbname')}{self._options.get('port')}":
            raise ConfigError("state: percent-encode the password, as %40 for @ and %2F for /")
        self.lock = threading.RLock()  # held through a transaction
        self.users = 0
        self._cursor: Any = None
        self._failure: tuple[float, StateError] | None = None
        self._is_in_transaction = False

    def run(self, query: str, *values: Any) -> list[Any]:
        with self.lock:
            was_idle = self._cursor is not None and not self._is_in_transaction
            try:
                return self._run(query, values)
            except StoreAway:
                if not was_idle:
                    raise
                return self._run(query, values)  # the server may have restarted since the last use

    def _run(self, query: str, values: Sequence[Any]) -> list[Any]:
        try:
            cursor = self._cursor or self._connect()
            cursor.execute(query, values or None)
            return list(cursor.fetchall()) if cursor.pgresult.nfields else []
        except self._psycopg.Error as error:
            self.disconnect()
            raise self._worded(error) from None

    def begin(self) -> None:
        self.run("BEGIN")
        self._is_in_transaction = True

    def end(self, how: str) -> None:
        try:
            if self._cursor or how == "COMMIT":
                self.run(how)
        finally:
            self._is_in_transaction = False

    def _connect(self) -> Any:
        if self._is_in_transaction:
            raise StoreAway("the connection to the database was lost")
        if self._failure and time.monotonic() < self._failure[0]:
            raise self._failure[1].with_traceback(None)
        started = time.monotonic()
        try:
            cursor = self._cursor = self._psycopg.connect(**self._options, autocommit=True).cursor()
        except self._psycopg.Error as error:
            now = time.monotonic()  # an attempt that hangs holds up every request, so it is made less often
            self._failure = now + _RETRY_SECONDS + 2 * (now - started), self._worded(error)
            raise self._failure[1] from None
        cursor.execute(_SESSION)
        with cursor.connection.transaction():
            cursor.execute("SELECT pg_advisory_xact_lock(%s)", [_SCHEMA_LOCK])
            if cursor.execute("SELECT to_regclass('streambal_format')").fetchone()[0] is None:
                cursor.execute(_SCHEMA)
            version = cursor.execute("SELECT version FROM streambal_format").fetchone()[0]
        if version > FORMAT:
            self.disconnect()
            raise StateError(f"the database has format {version} and this release reads {FORMAT}; upgrade streambal")
        return cursor

    def _worded(self, error: Exception) -> StateError:
        text = str(error).partition("\n")[0]
        if password := self._options.get("password"):
            text = re.sub(rf"(?<!\w){re.escape(str(password))}(?!\w)", "***", text)
        is_lasting = re.search("authentication|password|does not exist|permission denied|pg_hba", text)
        return StateError(f"the database refused: {text}") if is_lasting else StoreAway(f"the database is away: {text}")

    def disconnect(self) -> None:
        cursor, self._cursor = self._cursor, None
        if cursor:
            cursor.connection.close()


# A process's experiments take turns on one connection, since a server allows only a hundred or so.
_databases: weakref.WeakValueDictionary[tuple[int, str], Database] = weakref.WeakValueDictionary()


def _key(unit_id: str) -> bytes:
    """An id may be longer than an index allows."""
    return hashlib.sha256(unit_id.encode()).digest()


class PostgresTables(Tables):
    def __init__(self, database: Database, experiment: int) -> None:
        super().__init__()
        self._run, self._experiment = database.run, experiment

    def _rows(self, condition: str, value: Any) -> list[Sequence[Any]]:
        return [(row[0].decode(), *row[1:]) for row in self._run(f"{_UNITS} AND {condition}", self._experiment, value)]

    def _select_one(self, unit_id: str) -> Unit | None:
        return next((Unit(*row) for row in self._rows("key = %s", _key(unit_id))), None)

    def _select(self, ids: list[str]) -> Iterable[Sequence[Any]]:
        # The limit keeps this one index lookup an id, even before the table has statistics.
        query = (
            "SELECT found.* FROM unnest(string_to_array(%s, ',')) AS hex, "
            f"LATERAL ({_UNITS} AND key = decode(hex, 'hex') LIMIT 1) AS found"
        )
        rows = self._run(query, ",".join([_key(unit_id).hex() for unit_id in ids]), self._experiment)
        return [(row[0].decode(), *row[1:]) for row in rows]

    def _select_started(self, moment: float) -> Iterable[Sequence[Any]]:
        return self._rows("started <= %s ORDER BY started, id LIMIT 1000", moment)

    def _write(self, units: list[Unit], groups: list[Group]) -> None:
        rows = {
            unit_id: {"arm": answer.arm, "probability": answer.probability, "phase": answer.phase}
            for answer, ids in groups
            for unit_id in ids
        }
        rows |= {unit.id: dict(zip(Unit._fields[1:], unit[1:], strict=True)) for unit in units}
        given = [row | {"hex": unit_id.encode().hex()} for unit_id, row in rows.items()]
        self._run(_PUT_UNITS, self._experiment, json.dumps(given))

    def _delete(self, unit_id: str) -> None:
        self._run("DELETE FROM streambal_units WHERE experiment = %s AND key = %s", self._experiment, _key(unit_id))

    def note(self, entry: Entry) -> None:
        query = "INSERT INTO streambal_journal (experiment, record, kind, detail) VALUES (%s, %s, %s, %s)"
        self._run(query, self._experiment, entry.record, entry.kind, json.dumps(entry.detail))

    def journal(self, after: int = -1) -> Iterator[Entry]:
        query = "SELECT record, kind, detail FROM streambal_journal WHERE experiment = %s AND record > %s"
        rows = self._run(query + " ORDER BY record, serial", self._experiment, after)
        return (Entry(record, kind, json.loads(detail)) for record, kind, detail in rows)


class PostgresStore:
    durable = is_shared = True

    def __init__(self, url: str, name: str | None) -> None:
        key, self._name = (os.getpid(), url), name or ""  # a forked child must not use its parent's connection
        self._database = _databases.get(key) or _databases.setdefault(key, Database(url))
        self._version, self._is_open, self._has_committed = -1, False, False
        run, find = self._database.run, "SELECT number FROM streambal_experiments WHERE name = %s"
        if not run(find, self._name):
            run("INSERT INTO streambal_experiments (name, version) VALUES (%s, 0) ON CONFLICT DO NOTHING", self._name)
        self._number = run(find, self._name)[0][0]
        self.tables = PostgresTables(self._database, self._number)
        self._database.users += 1

    def load(self) -> bytes | None:
        self._version = -1
        return self.begin()

    def begin(self) -> bytes | None:
        if not self._is_open:
            self._database.lock.acquire()
            self._is_open = True
            self._database.begin()
        return self._newer(_NEWER + " FOR NO KEY UPDATE")

    def newer(self) -> bytes | None:
        return self._newer(_NEWER)

    def _newer(self, query: str) -> bytes | None:
        rows = self._database.run(query, self._version, self._number, self._name)
        if not rows or (self._has_committed and not rows[0][0]):
            raise StateError("the experiment is no longer in the database; restore it, or start the service again")
        self._version, checkpoint = rows[0]
        return checkpoint and bytes(checkpoint)

    def commit(self, checkpoint: bytes, source: Position) -> None:
        assert self._is_open
        self.tables.flush()
        # Not a count, which a database restored from a backup would repeat.
        version = int.from_bytes(hashlib.sha256(checkpoint).digest()[:7]) + 1
        query = "UPDATE streambal_experiments SET version = %s, checkpoint = %b WHERE number = %s"
        self._database.run(query, version, checkpoint, self._number)
        self._end("COMMIT")
        self._version, self._has_committed = version, True

    def roll_back(self) -> None:
        self._version = -1
        self.tables.drop_unwritten()
        with contextlib.suppress(StateError):
            self._end("ROLLBACK")

    def _end(self, how: str) -> None:
        if self._is_open:
            try:
                self._database.end(how)
            finally:
                self._is_open = False
                self._database.lock.release()

    def purge(self, unit_id: str) -> None:
        """The server's vacuum and its log's recycling do this."""

    def settle(self) -> None:
        """Nothing is in flight."""

    def close(self) -> None:
        self.roll_back()
        self._database.users -= 1
        if not self._database.users:
            self._database.disconnect()
