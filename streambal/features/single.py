"""One record's features, without the arrays that a batch needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streambal.arrays import Floats
from streambal.errors import InputError
from streambal.features.encoder import Encoder
from streambal.features.names import field_of, misspelling

_ABSENT = object()
_MOST_REMEMBERED = 4096
_NOTHING = (-1, 0.0)

Cell = tuple[int, float]  # a feature, and its amount


class RecordEncoder:
    """It takes only what changes nothing in the encoder: a new level, or a bad value, needs a batch."""

    def __init__(self, encoder: Encoder, decimal: str | None) -> None:
        self._encoder, self._decimal = encoder, decimal
        self._revision = -1
        self.absent: tuple[int, ...] = ()  # the columns in which the last record had no demand

    def encode(self, record: Mapping[str, Any]) -> Floats | None:
        """A row that the next call overwrites."""
        if self._revision != self._encoder.revision:
            self._plan()
        row, low, high = self._row, self._low, self._high
        row[:] = self._blank
        self.absent = ()
        for name, j, number, known in self._columns:
            value = record.get(name, _ABSENT)
            kind = type(value)
            if number >= 0 and (kind is float or kind is int) and low <= value <= high:
                row[number] = value
                continue
            cell = known.get(value) if kind is str else known.get((value,)) if kind is bool or value is None else None
            cell = cell or self._read(record, j, value, known)
            if cell is None:
                return None
            if cell is _NOTHING:
                self.absent += (j,)
            else:
                row[cell[0]] = cell[1]
        return self._features

    def _plan(self) -> None:
        encoder, reader = self._encoder, self._encoder.reader
        self._revision, (self._low, self._high) = encoder.revision, reader.range
        self._features = np.empty((1, encoder.dim))
        self._row, self._blank = self._features[0].data, encoder.scaler.blank.data
        self._columns: list[tuple[str, int, int, dict[Any, Cell]]] = [
            (name, j, encoder.feature((j, None)) if reader.takes_plain_numbers(j) else -1, {})
            for j, name in enumerate(reader.names)
        ]

    def _read(self, record: Mapping[str, Any], j: int, value: Any, known: dict[Any, Cell]) -> Cell | None:
        reader = self._encoder.reader
        if value is _ABSENT:
            if misspelling(record, reader.names):
                return None
            value = field_of(record, reader.names[j])
        try:
            found = reader.settled_cell(j, value, self._decimal)
        except InputError:
            return None
        if found is None:
            return None
        key, amount = found
        cell = _NOTHING if key is None else (self._encoder.feature(key), amount)
        if key is not None and cell[0] < 0:
            return None
        if len(known) < _MOST_REMEMBERED and (value is None or type(value) in (str, bool)):
            known[value if type(value) is str else (value,)] = cell
        return cell
