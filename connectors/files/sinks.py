"""Choosing the sink for an output."""

from streambal.config import FileSettings
from streambal.engine.records.batch import Position
from streambal.engine.records.fields import AddedFields, manifest_path, manifest_text
from streambal.engine.running.protocols import Sink
from streambal.errors import ConfigError

from .format import Format, Target
from .formats import format_named, format_of
from .output import is_regular
from .reader import Reader


def named_output_format(settings: FileSettings) -> Format | None:
    return format_of(settings.output, settings.output_format, "output_format")


def output_format(settings: FileSettings, reader: Reader | None) -> Format:
    """As stated or named; otherwise the input's own text format."""
    form = named_output_format(settings) or format_named(reader.usual_output if reader else "jsonl")
    if form.write is None:
        raise ConfigError(f"output: {form.name} is read but not written; write .csv, which a spreadsheet opens")
    if reader is None and form.needs_columns:
        raise ConfigError("output: records without fixed columns can only be written as JSON Lines (.jsonl)")
    if form.magic and (not is_regular(settings.output) or str(settings.output).lower().endswith(".gz")):
        raise ConfigError(f"output: {form.name} needs an ordinary, uncompressed file")
    return form


def open_sink(
    settings: FileSettings, fields: AddedFields, position: Position, reader: Reader | None = None, append: bool = False
) -> Sink:
    """Without a reader, the records have no fixed columns."""
    form, path = output_format(settings, reader), settings.output
    assert form.write
    sink = form.write(Target(settings, fields, position, reader, append, bool(named_output_format(settings))))
    if path and is_regular(path) and (position is None or not manifest_path(path).exists()):
        manifest_path(path).write_text(manifest_text(settings, fields, form.name), encoding="utf-8")
    return sink
