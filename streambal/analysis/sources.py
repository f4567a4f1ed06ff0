"""The tables that an analysis reads, and which of several outputs were one stream."""

import heapq
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from streambal.config import Settings
from streambal.engine.connectors import connect
from streambal.engine.records.batch import Batch, Records
from streambal.engine.records.fields import RECORD_FIELD, is_manifest, read_manifest
from streambal.engine.records.tabular import TableBatch, library_of
from streambal.errors import ConfigError, InputError, shown
from streambal.features.names import Header, paths_in, records_of

_BATCH_ROWS = 1 << 15
_SAME_IN_ALL = ("columns", "policy", "preset", "strata", "name", "predictability", "arm_column")


def _is_path(table: Any) -> bool:
    return isinstance(table, str | os.PathLike)


class Table:
    """A path, a data frame, or dicts."""

    def __init__(self, table: Any, settings: Settings) -> None:
        self.path = os.fspath(table) if _is_path(table) else None
        self._table = table if self.path or library_of(table) else records_of(table)
        self.manifest = read_manifest(self.path) if self.path else None
        own_format = self.manifest and self.manifest.settings.get("format")
        self._settings = settings.changed(format=own_format) if own_format else settings

    def having(self, names: Sequence[str], wanted: Sequence[str] = ()) -> list[str]:
        """Those of the names that are columns."""
        if self.path:
            found = connect("file", "read_columns", self._settings, self.path, wanted, names)
            return next((list(present) for _, present in found), [])
        return [name for name in names if name in self._header()]

    def batches(self, wanted: Sequence[str]) -> Iterator[Batch]:
        if self.path:
            yield from (batch for batch, _ in connect("file", "read_columns", self._settings, self.path, wanted))
            return
        for name in wanted if len(self._table) and not library_of(self._table) else ():
            self._header().index(name)
        for start in range(0, len(self._table), _BATCH_ROWS):
            rows = getattr(self._table, "iloc", self._table)[start : start + _BATCH_ROWS]
            batch = TableBatch(rows) if library_of(rows) else Records(rows)
            batch.first_row = start
            yield batch

    def _header(self) -> Header:
        if library_of(self._table):
            return TableBatch(self._table).header
        return Header(paths_in(self._table[:100] + self._table[-100:]))


class MergedLogs(Table):
    """A service's logs, rotated or from several replicas, in the order of their record numbers."""

    def __init__(self, logs: list[Table]) -> None:
        self._logs, self.path, self.manifest = logs, None, None

    def having(self, names: Sequence[str], wanted: Sequence[str] = ()) -> list[str]:
        return list(dict.fromkeys(name for log in self._logs for name in log.having(names)))

    def batches(self, wanted: Sequence[str]) -> Iterator[Batch]:
        merged = heapq.merge(*map(_lines, self._logs), key=lambda line: line.get(RECORD_FIELD, 0))
        while lines := list(itertools.islice(merged, _BATCH_ROWS)):
            yield Records(lines)


def _lines(log: Table) -> Iterator[Mapping[str, Any]]:
    for batch in log.batches([]):
        if batch.problems:
            raise InputError(batch.problems[min(batch.problems)].at(batch.place(min(batch.problems))))
        yield from map(batch.record, range(len(batch)))


def listed(assignments: Any) -> list[Any]:
    """Several outputs come as a list of paths or of data frames. A list of dicts is one."""
    is_several = isinstance(assignments, list | tuple) and assignments and not isinstance(assignments[0], Mapping)
    if not is_several:
        return [assignments]
    # A pattern such as log.jsonl* also finds the manifest.
    return [table for table in assignments if not (_is_path(table) and is_manifest(os.fspath(table)))]


def manifest_settings(assignments: Any) -> dict[str, Any]:
    """The design in the manifests beside some outputs, which must agree."""
    paths = [os.fspath(table) for table in listed(assignments) if _is_path(table)]
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ConfigError("assignments: a file is named twice")
    found = sorted(((read_manifest(path), path) for path in paths), key=lambda pair: pair[0].part)
    found = [(manifest, path) for manifest, path in found if manifest.settings]
    for (manifest, path), name in itertools.product(found[1:], _SAME_IN_ALL):
        if (manifest.settings.get(name) or None) != (found[0][0].settings.get(name) or None):
            raise ConfigError(
                f"{path} and {found[0][1]} are not of one experiment: they differ in {name}, "
                f"{shown(manifest.settings.get(name))} against {shown(found[0][0].settings.get(name))}"
            )
    return found[0][0].settings if found else {}


def streams_of(assignments: Any, settings: Settings) -> list[list[Table]]:
    """Outputs that continue one another are one stream. Any other, such as a Kafka partition, was balanced apart."""
    tables = [Table(table, settings) for table in listed(assignments)]
    if len(tables) > 1 and all(table.path for table in tables):
        tables = [table for table in tables if os.path.getsize(table.path or "")]  # a log may be new and empty
        if any(table.having([RECORD_FIELD]) for table in tables):
            return [[MergedLogs(tables)]]
    streams: list[list[Table]] = []
    for table in sorted(tables, key=lambda table: table.manifest.part if table.manifest else 0):
        if streams and table.manifest and table.manifest.part:
            streams[-1].append(table)
        else:
            streams.append([table])
    return streams
