"""Choosing the reader for an input."""

import os
from collections.abc import Sequence

from streambal import limits
from streambal.config import Settings
from streambal.errors import ConfigError, InputError

from . import dialect
from .chunks import Input, peek
from .reader import Reader


def wanted_columns(settings: Settings) -> list[str]:
    roles = settings.id, settings.event, settings.assigned, settings.eligible, settings.time
    return list(dict.fromkeys([*settings.columns, *filter(None, roles)]))


def open_reader(source: Input, settings: Settings, wanted: Sequence[str]) -> Reader:
    """The content decides between binary formats, JSON and delimited text; the name settles the rest."""
    head, chunks = peek(source.chunks(), bool)
    named = settings.format or dialect.format_by_name(source.path)
    binary = dialect.binary_format(source.name, head) or (named if named in ("parquet", "npy", "xlsx") else None)
    if binary and (source.is_live or source.is_gzipped):
        raise ConfigError(
            f"{source.name}: {binary} must be a complete, uncompressed file; it cannot be piped or followed"
        )
    # Readers are imported as needed, because a small run is mostly start-up.
    if binary in ("parquet", "npy"):
        from .columnar import NpyReader, ParquetReader

        return (ParquetReader if binary == "parquet" else NpyReader)(source, checksummed=bool(settings.state))
    if binary:
        from .documents import workbook_rows

        source.file.seek(0, os.SEEK_SET)
        chunks, named = workbook_rows(source, settings.sheet, list(wanted), settings.decimal or "."), "xlsx"
        settings = settings.changed(delimiter=",")
    else:
        head, chunks = peek(
            source.as_utf8(chunks, settings.encoding),
            lambda start: bool(start.strip()) or len(start) > limits.RECORD_BYTES,
        )
        if b"\0\0" in head[:64]:
            raise InputError(f"{source.name} is not text, or is in an encoding that needs --encoding")
        head = head.lstrip()
        if named in ("json", "jsonl") or (
            named is None and (head[:1] == b"{" or (head[1:].lstrip()[:1] in b"{]" and head[:1] == b"["))
        ):
            from .documents import json_items
            from .jsonlines import JsonLinesReader

            if head[:1] == b"[" or (head[:1] == b"{" and (named == "json" or head.partition(b"\n")[0].strip() == b"{")):
                return JsonLinesReader(source, json_items(source.name, chunks), settings, "json", "item")
            return JsonLinesReader(source, chunks, settings, "jsonl")
    from .delimited import DelimitedReader

    return DelimitedReader(source, chunks, wanted, settings, named or "csv")
