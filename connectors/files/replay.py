"""What `verify` needs of a run over files."""

import logging
import os
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from streambal.config import FileSettings, validated
from streambal.config.experiments import is_database
from streambal.engine.connectors import scheme_of
from streambal.engine.records.batch import Batch, Position
from streambal.engine.records.fields import AddedFields
from streambal.engine.state.checkpoint import Checkpoint
from streambal.engine.state.store import FolderStore
from streambal.engine.verify import Mismatch, Part, Recording
from streambal.errors import ConfigError, InputError, StateError
from streambal.features import arrow
from streambal.features.values import text_of

from .chunks import Input
from .opening import open_reader
from .sinks import named_output_format
from .whole import read_columns

_log = logging.getLogger("streambal")


def open_replay(given: FileSettings) -> Iterator[Recording]:
    """The input and output are where the state says, unless they are given."""
    if is_database(given.state):
        raise ConfigError("state: a service keeps no input, so it cannot be verified")
    if not given.state or not FolderStore.exists(Path(given.state)):
        raise ConfigError(
            f"state: {given.state} holds no state" if given.state else "state: name the run's --state folder"
        )
    with closing(FolderStore(Path(given.state))) as store:
        saved, journal = store.load(), list(store.tables.journal())
    if saved is None:
        raise StateError(f"the state in {given.state} has no commit yet")
    checkpoint = Checkpoint.from_bytes(saved)
    if checkpoint.replay["input"] is None:
        raise ConfigError("this is the state of a service, which keeps no input to replay")
    moved = given.model_dump(include={"input", "output"}, exclude_none=True)
    inputs = [
        *checkpoint.earlier,
        {"replay": checkpoint.replay | moved, "source": checkpoint.source, "records": checkpoint.records},
    ]
    parts = []
    for one in inputs:
        settings = validated(FileSettings, checkpoint.design | one["replay"] | {"state": given.state})
        if not settings.output or scheme_of(settings.output) != "file" or not os.path.isfile(settings.output):
            if one is not inputs[-1]:
                raise StateError(
                    f"{settings.output or 'the output'} of the earlier input {settings.input} is not there"
                )
            raise ConfigError("output: name the file that holds the run's output with --output")
        arms, decimal = _recorded_arms(settings), (one["source"] or {}).get("decimal")
        if one is inputs[-1] or _is_unchanged(settings, one["source"]):
            parts.append(Part(_batches(settings, decimal, True), arms, one["records"]))
        else:
            _log.info("%s has changed or gone, so its records are read from %s", settings.input, settings.output)
            own: dict[str, object] = dict.fromkeys(("encoding", "delimiter", "skip_lines", "sheet")) | {"header": []}
            written = settings.changed(input=settings.output, format=settings.output_format, **own)
            parts.append(Part(_batches(written, decimal, False), arms, one["records"], lacks_left_out_rows=True))
    yield Recording(0, checkpoint, journal, parts)


def _is_unchanged(settings: FileSettings, position: Position) -> bool:
    if settings.input in (None, "-") or not os.path.isfile(settings.input or ""):
        return False
    source = Input(settings.input or "")
    with source.file:
        try:
            open_reader(source, settings, settings.read_columns).batches(settings.read_columns, position)
        except (StateError, InputError):
            return False
    return True


def _batches(settings: FileSettings, decimal: str | None, is_input: bool) -> Iterator[Batch]:
    source, wanted = Input(settings.input or "-"), settings.read_columns
    with source.file:
        reader = open_reader(source, settings, wanted)
        reader.require(wanted)
        reader.reserved = AddedFields(settings.arm_column or "arm", settings).names if is_input else ()
        for batch in reader.batches(wanted, None):
            batch.decimal = decimal  # as the run saw it
            yield batch


def _recorded_arms(settings: FileSettings) -> Iterator[tuple[str, str]]:
    form, path = named_output_format(settings), settings.output or ""
    column = form.arm_column(path) if form and form.arm_column else settings.arm_column or "arm"
    for batch, _ in read_columns(FileSettings().changed(format=form and form.name, reading_rules=1), path, [column]):
        for row, value in enumerate(arrow.as_list(batch.column(column))):
            if row in batch.problems:
                raise Mismatch(f"{batch.place(row)} cannot be read: {batch.problems[row].reason}")
            yield batch.place(row), form.arm_of(text_of(value), settings) if form else text_of(value)
