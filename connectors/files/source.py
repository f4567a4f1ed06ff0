"""A file or pipe as a source with one partition. A second thread reads and parses ahead of the engine."""

import logging
import os
import queue
import stat
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from streambal.config import FileSettings
from streambal.engine.connectors import OpenSink, scheme_of
from streambal.engine.records.batch import Batch, Position
from streambal.engine.records.fields import AddedFields, manifest_path
from streambal.engine.records.reading import settled_by
from streambal.engine.running.protocols import Arrived, Granted, Partition, Sink, Source
from streambal.engine.state.checkpoint import Checkpoint
from streambal.engine.state.store import FolderStore, Store, open_store
from streambal.errors import ConfigError
from streambal.features.names import Header, listed

from .chunks import Input, Stopped
from .opening import open_reader
from .output import Output, is_regular
from .rejects import RejectingSink
from .sinks import named_output_format, output_format

_log = logging.getLogger("streambal")


def open_source(settings: FileSettings, open_sink: OpenSink) -> Source:
    with ExitStack() as opened:
        if settings.next_input and not settings.state:
            raise ConfigError("next_input: name the experiment's --state folder")
        source = Input(settings.input or "-", follow=settings.follow)
        opened.callback(source.file.close)
        # A state says by which rules the input is read, so one that exists is opened first.
        store = None
        if settings.state and FolderStore.exists(Path(settings.state)):
            store = opened.enter_context(closing(open_store(settings.state)))
        result = FileSource(settings, source, open_sink, store)
        opened.pop_all()
    return result


def rejects_path(settings: FileSettings) -> str:
    beside = settings.output if scheme_of(settings.output) == "file" and is_regular(settings.output) else None
    return settings.rejects or (beside or "streambal") + ".rejects.jsonl"


class FileSource(Source, Partition):
    transactional, checkpoint_seconds, on_error = False, 1.0, "stop"
    settings: FileSettings

    def __init__(self, settings: FileSettings, source: Input, open_sink: OpenSink, store: Store | None) -> None:
        saved, self._store = store and store.load(), store
        checkpoint = Checkpoint.from_bytes(saved) if saved else None
        if checkpoint:
            settings = settings.changed(**checkpoint.settled_reading())
        elif settings.next_input:
            _log.warning("%s holds no experiment yet, so this is its first input", settings.state)
        self._input, self.is_live, self._open_sink = source, source.is_live, open_sink
        _refuse_overwriting(settings, source)
        self._reader = reader = open_reader(source, settings, settings.read_columns)
        if not settings.columns:
            if settings.preset != "raw" and not reader.is_matrix:
                raise ConfigError(
                    f"name the columns to balance with --columns; {source.name} has {listed(reader.names)}"
                )
            roles = Header(settings.read_columns)
            settings = settings.changed(columns=[name for name in reader.names if name not in roles])
        if settings.expire_after and not settings.time:
            raise ConfigError("expire_after: a file needs --time, to say which column holds each record's time")
        reader.require(settings.read_columns)
        if not checkpoint:
            sample = reader.sample([*settings.columns, *filter(None, [settings.time])])
            settings = settings.changed(**settled_by(sample, settings, reader.decimal))
        self._fields = AddedFields.avoiding(Header(reader.names), settings)
        if self._fields.arm != (settings.arm_column or "arm"):
            _log.warning("the input has its own 'arm' column, which is kept; the new arms are in %r", self._fields.arm)
        reader.reserved = self._fields.names
        self.settings = settings.changed(
            arm_column=self._fields.arm, input=_absolute(settings.input), output=_absolute(settings.output)
        )
        if checkpoint:
            self._fields.part = len(checkpoint.earlier) + checkpoint.is_followed_by(self.settings)
        if scheme_of(settings.output) == "file":
            output_format(settings, reader)
        self._batches: queue.Queue[Batch | BaseException | None] = queue.Queue(2)
        self._thread: threading.Thread | None = None

    def open_store(self) -> Store:
        store, self._store = self._store or open_store(self.settings.state), None
        return store

    def start(self, source: Position, sink: Position) -> Sink:
        settings, earlier = self.settings, sink or {"output": None, "rejects": None}
        # The input is checked first, so that a refused resume leaves the output alone.
        batches = self._reader.batches(settings.read_columns, source)
        with ExitStack() as opened:
            output = opened.enter_context(
                closing(self._open_sink(settings, self._fields, earlier["output"], self._reader))
            )
            rejects = None
            if settings.on_error == "reject":
                # A rejects file that is not named after the output may hold an earlier input's records.
                shared = bool(self._fields.part and (settings.rejects or not is_regular(settings.output)))
                rejects = Output(
                    rejects_path(settings), earlier["rejects"], durable=bool(settings.state), append=shared
                )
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

    def progress(self) -> tuple[int, int] | None:
        return self._reader.progress()

    def close(self) -> None:
        self.stop()
        while self._thread and self._thread.is_alive() and (self._input.is_regular or os.name == "posix"):
            with suppress(queue.Empty):
                self._batches.get(timeout=0.005)
        self._input.file.close()
        if self._store:
            self._store.close()
        for note in self._reader.notes():
            _log.info(note)


def _absolute(path: str | None) -> str | None:
    """So that `verify` finds the files from any folder."""
    return os.path.abspath(path) if path and scheme_of(path) == "file" and is_regular(path) else path


def _refuse_overwriting(settings: FileSettings, source: Input) -> None:
    written = {
        "rejects": rejects_path(settings) if settings.on_error == "reject" else None,
        "proposals": settings.proposals,
    }
    if settings.output and scheme_of(settings.output) == "file" and settings.output != "-":
        written |= {"output": settings.output, "the output's manifest": str(manifest_path(settings.output))}
        if settings.state and (form := named_output_format(settings)) and form.unfinished_suffix:
            written["the unfinished output"] = settings.output + form.unfinished_suffix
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
