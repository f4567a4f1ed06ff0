"""A file or pipe as a source with one partition. A second thread reads and parses ahead of the engine."""

import logging
import os
import queue
import stat
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress

from streambal.config import Settings
from streambal.engine.connectors import connector_function, scheme_of
from streambal.engine.fields import AddedFields, manifest_path
from streambal.engine.protocols import Arrived, Batch, Granted, Position, Sink, Source, Store
from streambal.engine.store import open_store
from streambal.errors import ConfigError
from streambal.features.names import Header, listed

from . import dialect
from .chunks import Input, Stopped
from .columnar import ColumnarReader
from .opening import open_reader, wanted_columns
from .output import Output, is_regular
from .rejects import RejectingSink
from .sinks import output_format
from .typed_sinks import PARTIAL_SUFFIX

_log = logging.getLogger("streambal")


def open_source(settings: Settings) -> Source:
    with ExitStack() as opened:
        source = Input(settings.input or "-", follow=settings.follow)
        opened.callback(source.file.close)
        result = FileSource(settings, source)
        opened.pop_all()
    return result


def rejects_path(settings: Settings) -> str:
    beside = settings.output if scheme_of(settings.output) == "file" and is_regular(settings.output) else None
    return settings.rejects or (beside or "streambal") + ".rejects.jsonl"


class FileSource:
    number, transactional, checkpoint_seconds, on_error = 0, False, 1.0, "stop"

    def __init__(self, settings: Settings, source: Input) -> None:
        self._input, self.is_live, self.finished = source, source.is_live, False
        _refuse_overwriting(settings, source)
        self._reader = reader = open_reader(source, settings, wanted_columns(settings))
        if not settings.columns:
            if settings.preset != "raw" and reader.format != "npy":
                raise ConfigError(
                    f"name the columns to balance with --columns; {source.name} has {listed(reader.names)}"
                )
            roles = Header(wanted_columns(settings))
            settings = settings.changed(columns=[name for name in reader.names if name not in roles])
        if settings.expire_after and not settings.time:
            raise ConfigError("expire_after: a file needs --time, to say which column holds each record's time")
        reader.require(wanted_columns(settings))
        self._fields = AddedFields.avoiding(Header(reader.names), settings)
        if self._fields.arm != (settings.arm_column or "arm"):
            _log.warning("the input has its own 'arm' column, which is kept; the new arms are in %r", self._fields.arm)
        reader.reserved = self._fields.names
        self.settings = settings.changed(
            arm_column=self._fields.arm, input=_absolute(settings.input), output=_absolute(settings.output)
        )
        if scheme_of(settings.output) == "file":
            output_format(settings, reader)
        self._batches: queue.Queue[Batch | BaseException | None] = queue.Queue(2)
        self._thread: threading.Thread | None = None
        self.failure: BaseException | None = None

    def open_store(self) -> Store:
        return open_store(self.settings.state)

    def start(self, source: Position, sink: Position) -> Sink:
        settings, earlier = self.settings, sink or {"output": None, "rejects": None}
        # The input is checked first, so that a refused resume leaves the output alone.
        batches = self._reader.batches(wanted_columns(settings), source)
        with ExitStack() as opened:
            open_sink = connector_function(scheme_of(settings.output), "open_sink")
            output = opened.enter_context(closing(open_sink(settings, self._fields, earlier["output"], self._reader)))
            rejects = None
            if settings.on_error == "reject":
                rejects = Output(rejects_path(settings), earlier["rejects"], durable=bool(settings.state))
            opened.pop_all()
        self._thread = threading.Thread(target=self._read, args=(batches,), name="streambal-reader", daemon=True)
        self._thread.start()
        return RejectingSink(output, rejects, earlier["rejects"])

    def _read(self, batches: Iterator[Batch]) -> None:
        try:
            with suppress(Stopped):
                for batch in batches:
                    self._batches.put(batch)
            self._batches.put(None)
        except BaseException as error:
            self._batches.put(error)

    def poll(self, timeout: float) -> Iterator[Granted | Arrived]:
        if self._thread is None:
            yield Granted(self)
            return
        with suppress(queue.Empty):
            item = self._batches.get(timeout=timeout)
            self.finished = not isinstance(item, Batch)
            if isinstance(item, BaseException):
                self.failure = item
            elif item is not None:
                yield Arrived(0, item)

    def stop(self) -> None:
        self._input.stopping.set()

    def recover(self, number: int, error: Exception) -> bool:
        return False

    def progress(self) -> tuple[int, int] | None:
        if isinstance(self._reader, ColumnarReader):
            return self._reader.done, self._reader.rows
        return (
            None
            if self.is_live or self._reader.format == "xlsx"
            else (self._input.bytes_read, self._input.identity.st_size)
        )

    def lag(self) -> dict[int, int]:
        return {}

    def close(self) -> None:
        self.stop()
        while self._thread and self._thread.is_alive() and (self._input.is_regular or os.name == "posix"):
            with suppress(queue.Empty):
                self._batches.get(timeout=0.005)
        self._input.file.close()
        for note in self._reader.notes():
            _log.info(note)


def _absolute(path: str | None) -> str | None:
    """So that `verify` finds the files from any folder."""
    return os.path.abspath(path) if path and scheme_of(path) == "file" and is_regular(path) else path


def _refuse_overwriting(settings: Settings, source: Input) -> None:
    written = {
        "rejects": rejects_path(settings) if settings.on_error == "reject" else None,
        "proposals": settings.proposals,
    }
    if settings.output and scheme_of(settings.output) == "file" and settings.output != "-":
        written |= {"output": settings.output, "the output's manifest": str(manifest_path(settings.output))}
        if settings.state and (settings.output_format or dialect.format_by_name(settings.output)) == "parquet":
            written["the unfinished output"] = settings.output + PARTIAL_SUFFIX
    elif scheme_of(settings.output) == "file" and source.is_regular:
        with suppress(OSError):  # standard output may have no descriptor
            if os.path.samestat(os.fstat(sys.stdout.fileno()), source.identity):
                raise ConfigError("standard output is the input file; write the output somewhere else")
    seen: dict[object, str] = (
        {(source.identity.st_dev, source.identity.st_ino): "the input"} if source.is_regular else {}
    )
    for role, path in written.items():
        if path is None or (os.path.exists(path) and not stat.S_ISREG(os.stat(path).st_mode)):
            continue
        key = (os.stat(path).st_dev, os.stat(path).st_ino) if os.path.exists(path) else os.path.realpath(path)
        if seen.setdefault(key, role) != role:
            raise ConfigError(f"{role}: {path} is also {seen[key]}, which would be overwritten; choose another file")
