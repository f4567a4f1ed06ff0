"""What `verify` needs of a run over files."""

import os
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from streambal.config import FileSettings, validated
from streambal.engine.connectors import scheme_of
from streambal.engine.records.batch import Batch
from streambal.engine.records.fields import AddedFields
from streambal.engine.state.checkpoint import Checkpoint
from streambal.engine.state.store import FolderStore
from streambal.engine.verify import Mismatch, Recording
from streambal.errors import ConfigError, StateError
from streambal.features import arrow
from streambal.features.values import text_of

from .chunks import Input
from .opening import open_reader
from .sinks import named_output_format
from .whole import read_columns


def open_replay(given: FileSettings) -> Iterator[Recording]:
    """The input and output are where the state says, unless they are given."""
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
    settings = validated(FileSettings, checkpoint.design | checkpoint.replay | moved | {"state": given.state})
    if not settings.output or scheme_of(settings.output) != "file" or not os.path.isfile(settings.output):
        raise ConfigError("output: name the file that holds the run's output with --output")
    yield Recording(0, checkpoint, journal, _batches(settings, checkpoint), _recorded_arms(settings))


def _batches(settings: FileSettings, checkpoint: Checkpoint) -> Iterator[Batch]:
    source, wanted = Input(settings.input or "-"), settings.read_columns
    with source.file:
        reader = open_reader(source, settings, wanted)
        reader.require(wanted)
        reader.reserved = AddedFields(settings.arm_column or "arm", settings).names
        for batch in reader.batches(wanted, None):
            batch.decimal = (checkpoint.source or {}).get("decimal")  # as the run saw it
            yield batch


def _recorded_arms(settings: FileSettings) -> Iterator[tuple[str, str]]:
    form, path = named_output_format(settings), settings.output or ""
    column = form.arm_column(path) if form and form.arm_column else settings.arm_column or "arm"
    for batch, _ in read_columns(FileSettings().changed(format=form and form.name), path, [column]):
        for row, value in enumerate(arrow.as_list(batch.column(column))):
            if row in batch.problems:
                raise Mismatch(f"{batch.place(row)} cannot be read: {batch.problems[row].reason}")
            yield batch.place(row), form.arm_of(text_of(value), settings) if form else text_of(value)
