"""Rows of a table that are not records: labels, totals, footers, and the headers that joining files leaves."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from streambal.errors import InputError
from streambal.features import values
from streambal.features.names import folded

from .dialect import Table, split_fields
from .framing import END, LINE, MARKS, START, Frames

HEADERS, LABELS, TOTALS, REMARKS = "repeated headers", "rows of labels", "rows of totals", "remarks and footers"
_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt):?", re.IGNORECASE)
_TOTAL_STARTS = ["total", "grand", "sub", "sum", "gesamt"]
_REMARK = re.compile(
    rb"""[\s"]*(\#|;|//|sep=|[-=+|*_ ]{3,}"?$|\(?[\d,]+\ (rows?|records?)\b|end\ of\b"""
    rb"|(notes?|sources?|generated|exported|printed|downloaded|copyright|confidential|completion\ time)\b)",
    re.IGNORECASE | re.VERBOSE,
)
_IMPORT_ID = '{"ImportId"'
_BOM = "\ufeff"
_MOST_PROBES = 64


def _is_number(cell: str) -> bool:
    return bool(values.readings(cell.strip()))


class Clutter:
    """It judges each row by itself and by the file's start, so that where a batch ends makes no difference."""

    def __init__(self, name: str, table: Table, above: Sequence[bytes]) -> None:
        self._name, self._delimiter = name, table.delimiter
        self._names = [folded(name) for name in table.names]
        self._first_line = table.line
        self._known = {line.strip(): REMARKS for line in above}  # titles, and labels, may come again
        self._totals_stand_out = False
        self._probes: dict[int, list[tuple[np.uint64, np.uint64]]] = {}
        self._first_bytes = np.zeros(256, dtype=bool)
        for start in table.names[:_MOST_PROBES]:
            for text in (start + table.delimiter, f'"{start}"', start + "\n", start + "\r"):
                self._watch(text.encode())
        for word in _TOTAL_STARTS:
            for text in (word, word.title(), word.upper()):
                self._watch(text.encode())
                self._watch(b'"' + text.encode())
        for text in (
            _BOM,
            '"{""Impo',
            "{",
            table.delimiter,
            *(line.decode(errors="replace") for line in above if line.strip()),
        ):
            self._watch(text.encode())

    def learn(self, raws: list[bytes], missing: frozenset[str]) -> None:
        """From the file's first records."""
        rows = [split_fields(raw, self._delimiter) for raw in raws]
        usual = [row for row in rows[2:] if len(row) == len(self._names)]
        columns = [
            [cell for cell in column if cell.strip().casefold() not in missing] for column in zip(*usual, strict=True)
        ]
        is_numeric = [bool(cells) and sum(map(_is_number, cells)) >= 0.9 * len(cells) for cells in columns]
        self._totals_stand_out = len(usual) > 2 and (is_numeric[0] or len(set(columns[0])) > 0.9 * len(usual))
        for index, row in enumerate(rows[:2] if len(usual) > 2 else ()):
            cells = [(j, cell) for j, cell in enumerate(row[: len(columns)]) if cell.strip().casefold() not in missing]
            words = sum(is_numeric[j] for j, _ in cells)
            strangers = sum(2 * len(set(columns[j])) < len(columns[j]) for j, _ in cells if not is_numeric[j])
            is_label = words + strangers >= 2 and not any(_is_number(cell) or cell in columns[j] for j, cell in cells)
            if not (is_label or (index == 0 and _IMPORT_ID in "".join(rows[1]))):
                break
            self._known[raws[index].strip()] = LABELS
            self._watch(raws[index])

    def _watch(self, start: bytes) -> None:
        head = start[:8]
        probe = np.uint64(int.from_bytes(head, "little")), np.uint64((1 << 8 * len(head)) - 1)
        if head and probe not in self._probes.setdefault(head[0], []):
            self._probes[head[0]].append(probe)
            self._first_bytes[head[0]] = True

    def find(self, frames: Frames) -> dict[int, str]:
        """The rows that are not records, and what each is."""
        found = {}
        for row in sorted(set(self._suspects(frames))):
            if what := self._what(frames, row):
                found[row] = what
        return found

    def _suspects(self, frames: Frames) -> Iterator[int]:
        data, table = np.frombuffer(frames.data, np.uint8), frames.table
        yield from np.flatnonzero(table[MARKS] != len(self._names) - 1).tolist()
        yield from (row for row in range(min(2, len(frames))) if table[LINE, row] < self._first_line + 2)
        rows = np.flatnonzero(self._first_bytes[data[table[START]]])
        heads = data.take(table[START, rows, np.newaxis] + np.arange(8), mode="clip")
        for byte in np.flatnonzero(np.bincount(heads[:, 0])).tolist():
            for pattern, mask in self._probes[byte]:
                yield from rows[heads.view("<u8")[:, 0] & mask == pattern].tolist()

    def _what(self, frames: Frames, row: int) -> str | None:
        raw = frames.data[frames.table[START, row] : frames.table[END, row]].removeprefix(_BOM.encode())
        if what := self._known.get(raw.strip()):
            return what
        cells = split_fields(raw, self._delimiter)
        spelt = [folded(cell) for cell in cells]
        if spelt == self._names:
            return HEADERS
        if len(self._names) > 1 and len(set(filter(None, spelt)) & set(self._names)) > max(1, len(self._names) / 2):
            is_in_place = all(
                cell == name or cell not in self._names for cell, name in zip(spelt, self._names, strict=False)
            )
            if is_in_place and len(spelt) == len(self._names) and frames.table[LINE, row] < self._first_line + 2:
                return LABELS
            raise InputError(
                f"{self._name}, line {frames.table[LINE, row]}: this is a header with other columns, or in another "
                "order; run each of the joined files in turn, with --next-input"
            )
        if len(cells) != len(self._names):
            return REMARKS if _REMARK.match(raw) else None
        if any(cell.startswith(_IMPORT_ID) for cell in cells):
            return LABELS
        if frames.table[LINE, row] == self._first_line and "responseid" in self._names and "responseid" in spelt:
            return LABELS
        first, *others = [cell.strip() for cell in cells if cell.strip()] or [""]
        is_total = _TOTAL.fullmatch(first) and (cells[0].strip() or all(map(_is_number, others)))
        return TOTALS if is_total and (self._totals_stand_out or first.lower().startswith(("grand", "sub"))) else None
