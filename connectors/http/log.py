"""A service's log. No whole line is ever dropped: where the log is ahead of the state, the state catches up."""

import gzip
import logging
import os
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from streambal.config import RunSettings
from streambal.config.experiments import is_database
from streambal.engine.rebuilding import Logged
from streambal.engine.records.batch import Outcome, Position, Span
from streambal.engine.records.calls import Calls
from streambal.engine.records.fields import Manifest, manifest_path, read_manifest, recorded_settings
from streambal.engine.state.store import sync_folder
from streambal.errors import ConfigError, StateError

from ..files.output import CHECKED_TAIL, is_regular
from .lines import LineFormat, last_line, number_of, records_in

_OTHER_FORMATS = (".csv", ".tsv", ".parquet", ".npy", ".xlsx")
_log = logging.getLogger("streambal")


class ServiceLog:
    """Lines are numbered through rotations and over replicas, and the state knows the last number that it covers."""

    def __init__(self, settings: RunSettings, position: Position) -> None:
        self._path = path = settings.output or "-"
        if "://" in path or path.lower().removesuffix(".gz").endswith(_OTHER_FORMATS):
            raise ConfigError("output: a service's log must be a JSON Lines file")
        self._format, self._is_file = LineFormat(settings), is_regular(path)
        # In a shared store a batch may fail after another replica has moved on, so its lines wait for the commit.
        self._is_shared = is_database(settings.state)
        self._waiting: list[bytes] = []
        self._behind: Position = None  # the state's position, until it has caught up
        self._ahead_from = 0
        self._lines = self._written = int((position or {}).get("lines", 0))
        # The design as the log began with it, which holds its first arms and its reading rules.
        begun_with = read_manifest(path).settings if position and self._is_file else {}
        self._recorded = begun_with or recorded_settings(self._format.described, self._format.fields, "jsonl")
        self._open()
        with ExitStack() as on_failure:
            on_failure.callback(lambda: self._file.close())
            if self._is_file:
                self._compare(position, has_state=bool(settings.state))
                self._describe()
            on_failure.pop_all()

    def _open(self) -> None:
        if not self._is_file:
            target = os.dup(sys.stdout.fileno()) if self._path == "-" else self._path
            self._file = open(target, "ab", buffering=0)  # noqa: SIM115
            return
        folder = Path(self._path).absolute().parent
        folder.mkdir(parents=True, exist_ok=True)
        file = open(self._path, "a+b", buffering=0)  # noqa: SIM115
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                file.close()
                raise StateError(
                    f"another process writes {self._path}; {{host}} in a path gives each its own"
                ) from None
        self._file = file
        sync_folder(folder)

    def _compare(self, position: Position, has_state: bool) -> None:
        last, end = last_line(self._path)
        if not end and self._size() and not self._begins_as_a_log():
            raise StateError(f"{self._path} is not a service's log; give another --output")
        self._file.truncate(end)  # a torn line was never acknowledged
        known = max(last, read_manifest(self._path).lines or 0)
        first = next(map(number_of, records_in(self._path)), 0)
        size = (position or {}).get("size") or 0
        if not has_state or position is None:
            if has_state and end:
                self._set_aside("this state did not write it")
            self._lines = self._written = known
        elif self._is_shared:
            if known > self._lines:
                raise self._lost_lines()
        elif 0 < size <= end and self._tail_checksum(size) == position["crc"]:
            self._behind, self._ahead_from = position if end > size else None, size
        elif first == self._lines + 1 or (end and not first and not size and "lines" not in position):
            self._behind = position
        elif last > self._lines:
            raise self._lost_lines()
        elif end and (position["size"] is not None or last != self._lines):  # `rebuild` leaves no size
            self._set_aside("it is not as the state left it")
        if known > (last if self._behind and last else self._lines):
            raise self._lost_lines()

    def _begins_as_a_log(self) -> bool:
        self._file.seek(0)
        return self._file.read(1) in (b"{", b"\x1f")

    def _lost_lines(self) -> StateError:
        return StateError(
            f"{self._path} has gone past the state, as after a restored backup, and lacks some of the lines between; "
            "give every log, rotated ones too, to `streambal rebuild` with the service's --state"
        )

    def _set_aside(self, reason: str) -> None:
        path, stamp = Path(self._path), time.strftime("%Y%m%dT%H%M%S")
        while (aside := path.with_name(f"before-{stamp}-{path.name}")).exists():
            stamp += "x"
        if manifest_path(self._path).exists():
            manifest_path(str(aside)).write_bytes(manifest_path(self._path).read_bytes())
        path.rename(aside)
        self._recorded = recorded_settings(self._format.described, self._format.fields, "jsonl")
        self._file.close()
        self._open()
        _log.warning(
            "%s is now %s, because %s. If its ids must keep their arms, stop, and give it to `streambal rebuild`",
            *(path, aside, reason),
        )

    def _describe(self) -> None:
        """The manifest outlives rotations, so its count of lines shows a restored state that it is behind."""
        text = Manifest(self._recorded, lines=self._written).text()
        path = manifest_path(self._path)
        (draft := path.with_name(f".{path.name}")).write_text(text, encoding="utf-8")
        draft.replace(path)

    def ahead(self) -> Iterator[Logged]:
        if self._behind is None:
            return
        last = self._lines
        for record in records_in(self._path, self._ahead_from):
            last = number_of(record) or last
            yield self._format.logged(record)
        self._behind, self._lines, self._written = None, last, last

    def follow(self, position: Position) -> None:
        self._waiting, self._lines = [], int((position or {}).get("lines", 0))

    def write(self, span: Span, outcome: Outcome) -> None:
        assert isinstance(span.batch, Calls)
        for call, code in zip(span.batch.calls[span.start : span.stop], outcome.codes.tolist(), strict=True):
            if code >= 0:
                self._lines += 1
                self._waiting.append(self._format.line(self._lines, call, outcome.answers[code]))

    def position(self) -> Position:
        if self._behind is not None:
            return self._behind
        if not self._is_shared:
            self.committed()
        if self._is_shared or not self._is_file:
            return {"size": None, "lines": self._lines}
        return {"size": (size := self._size()), "crc": self._tail_checksum(size), "lines": self._lines}

    def committed(self) -> None:
        if not self._waiting:
            return
        data, self._waiting = b"".join(self._waiting), []
        if self._is_file and self._was_rotated():
            old = self._file
            self._open()
            old.close()
            self._describe()
        # Each write is a whole gzip member.
        view = memoryview(gzip.compress(data, 1, mtime=0) if self._path.lower().endswith(".gz") else data)
        size = self._size()
        try:
            while view:
                view = view[self._file.write(view) or 0 :]
            if self._is_file:
                getattr(os, "fdatasync", os.fsync)(self._file.fileno())
        except OSError as error:
            if self._is_file and self._size() > size:
                self._file.truncate(size)
            error.filename = self._path
            raise
        if self._is_file and not size:  # new, or emptied in place
            self._describe()
        self._written = self._lines

    def _was_rotated(self) -> bool:
        try:
            return not os.path.samestat(os.stat(self._path), os.fstat(self._file.fileno()))
        except FileNotFoundError:
            return True

    def _size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def _tail_checksum(self, size: int) -> int:
        start = self._file.seek(max(0, size - CHECKED_TAIL))
        return zlib.crc32(self._file.read(size - start))

    def close(self) -> None:
        with self._file:
            if self._is_file and self._behind is None and not self._file.closed:
                self._describe()
