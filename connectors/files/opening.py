"""Choosing the reader for an input."""

import re
from collections.abc import Iterator, Sequence

from streambal import limits
from streambal.config import Settings
from streambal.errors import ConfigError, InputError

from . import dialect
from .chunks import Input, peek
from .columnar import NpyReader, ParquetReader
from .delimited import DelimitedReader
from .documents import json_items, workbook_rows
from .jsonlines import JsonLinesReader
from .reader import Reader

_JSON_START = re.compile(rb"\s*(\{|\[\s*([{\]]|$))")
_DOCUMENT_START = re.compile(rb"\s*(\[|\{[ \t]*[\r\n])")  # an array, or an indented object


def wanted_columns(settings: Settings) -> list[str]:
    roles = settings.id, settings.event, settings.assigned, settings.eligible, settings.time
    return list(dict.fromkeys([*settings.columns, *filter(None, roles)]))


def open_reader(source: Input, settings: Settings, wanted: Sequence[str]) -> Reader:
    """The content decides between binary formats, JSON and delimited text; the name settles the rest."""
    head, chunks = peek(source.chunks(), bool)
    named = settings.format or dialect.format_by_name(source.path)
    binary = dialect.binary_format(source.name, head) or (named if named in ("parquet", "npy", "xlsx") else None)
    if not binary:
        return _text_reader(source, source.as_utf8(chunks, settings.encoding), settings, wanted, named)
    if source.is_live or source.is_gzipped:
        raise ConfigError(f"{source.name}: {binary} must be a whole, uncompressed file, not piped or followed")
    if binary == "xlsx":
        source.file.seek(0)
        rows = workbook_rows(source, settings.sheet, list(wanted), settings.decimal or ".")
        return DelimitedReader(source, rows, wanted, settings.changed(delimiter=","), "xlsx")
    return (ParquetReader if binary == "parquet" else NpyReader)(source, checksummed=bool(settings.state))


def _text_reader(
    source: Input, chunks: Iterator[bytes], settings: Settings, wanted: Sequence[str], named: str | None
) -> Reader:
    head, chunks = peek(chunks, lambda start: bool(start.strip()) or len(start) > limits.RECORD_BYTES)
    if b"\0\0" in head[:64]:
        raise InputError(f"{source.name} is not text, or is in an encoding that needs --encoding")
    if not (named in ("json", "jsonl") if named else _JSON_START.match(head)):
        return DelimitedReader(source, chunks, wanted, settings, named or "csv")
    if _DOCUMENT_START.match(head) or (named == "json" and _JSON_START.match(head)):
        return JsonLinesReader(source, json_items(source.name, chunks), settings, "json", "item")
    return JsonLinesReader(source, chunks, settings, "jsonl")
