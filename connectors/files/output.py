"""A destination for bytes that a restart can cut back to its last commit."""

import gzip
import os
import stat
import sys
import zlib
from pathlib import Path
from typing import Any

from streambal.engine.records.batch import Position
from streambal.engine.state.store import sync_folder
from streambal.errors import StateError

CHECKED_TAIL = 1 << 16
_WRITEBACK_BYTES = 1 << 20


def is_regular(path: str | None) -> bool:
    """Whether writing to `path` makes or changes an ordinary file."""
    if path is None or path == "-" or path.startswith(("/dev/std", "/dev/fd/")):
        return False
    return os.path.isfile(path) or not os.path.exists(path)


class Output:
    """With `append`, earlier content stays and nothing is cut back. `header_size` bytes may be rewritten."""

    def __init__(
        self, path: str | None, position: Position, *, durable: bool, append: bool = False, header_size: int = 0
    ) -> None:
        self._header_size = header_size
        self.name = "standard output" if path in (None, "-") else str(path)
        self._zipped = self.name.lower().endswith(".gz")
        self._seekable = is_regular(path) and not append
        self.is_new = position is None
        self.size = self._advised = 0
        if self._seekable and position is not None and (position["size"] is None or not os.path.exists(self.name)):
            raise StateError(
                f"{self.name} does not hold the output that the state has written; restore it, or use a new state"
            )
        target = os.dup(sys.stdout.fileno()) if path in (None, "-") else self.name
        mode = ("w+b" if self.is_new else "r+b") if self._seekable else "ab" if append else "wb"
        self._file = open(target, mode, buffering=0)  # noqa: SIM115
        self._syncs = durable and stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)
        if self._seekable and position is not None:
            self.size = self._advised = position["size"]
            if os.path.getsize(self.name) < self.size or self._tail_checksum() != position["crc"]:
                self._file.close()
                raise StateError(f"{self.name} is not as the state left it; restore it, or use a new state")
            self._file.truncate(self.size)
        elif self._seekable and durable:
            sync_folder(Path(self.name).absolute().parent)

    def write(self, data: Any) -> None:
        """Unbuffered, so that a reader sees each answer at once."""
        # Each write is a whole gzip member, which leaves a valid file at any commit.
        self._write_all(gzip.compress(data, 1, mtime=0) if self._zipped else data)
        if self._syncs and self.size - self._advised > _WRITEBACK_BYTES and hasattr(os, "posix_fadvise"):
            # This starts the disk on it now, so that the next commit has little left to wait for.
            os.posix_fadvise(self._file.fileno(), self._advised, self.size - self._advised, os.POSIX_FADV_DONTNEED)
            self._advised = self.size

    def _write_all(self, data: Any) -> None:
        view = memoryview(data)
        try:
            while view:
                written = self._file.write(view) or 0
                view, self.size = view[written:], self.size + written
        except OSError as error:
            error.filename = self.name
            raise

    def overwrite_start(self, data: bytes) -> None:
        self._file.seek(0)
        self._file.write(data)
        self._file.seek(self.size)

    def position(self) -> Position:
        if self._syncs:
            getattr(os, "fdatasync", os.fsync)(self._file.fileno())
        return {"size": self.size, "crc": self._tail_checksum()} if self._seekable else {"size": None}

    def _tail_checksum(self) -> int:
        start = self._file.seek(max(min(self.size, self._header_size), self.size - CHECKED_TAIL))
        return zlib.crc32(self._file.read(self.size - start))

    def close(self) -> None:
        self._file.close()


class OutputSink:
    """The part of a sink that only an `Output` needs."""

    def __init__(self, output: Output) -> None:
        self._output = output

    def position(self) -> Position:
        return self._output.position()

    def close(self) -> None:
        self._output.close()
