"""Laying cells out as features, which are numbered as they first appear."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streambal import codec, limits
from streambal.arrays import Floats, Ints
from streambal.errors import InputError
from streambal.features.cells import CellReader, Cells, Key
from streambal.features.kinds import CHOICE_MARK, MISSING, ColumnReader
from streambal.features.scaling import CONSTANT, INDICATOR, NUMBER, Scaler
from streambal.jit import kernel

HASH_BUCKETS = 16
_COUNT: Key = (-1, None)
_BUCKET = " other "  # no level starts with a space
_UNSEEN, _SEVERAL = -1, -2
_CHUNK_CELLS = 1 << 16
_TILE = 128  # rows transposed at a time, to stay in the nearest cache


@dataclass
class ColumnSummary:
    """What a column has held, over the units so far."""

    column: ColumnReader
    kind: str | None
    missing: int
    levels: dict[str, int] = field(default_factory=dict)
    is_hashed: bool = False
    extent: tuple[float, float] | None = None
    mean: float = 0.0
    spread: float = 0.0
    is_whole: bool = False  # as far as its ends and its total show
    outlier: float | None = None


class Encoder:
    def __init__(
        self, reader: CellReader, preset: str, weights: dict[str, float], capacity: dict[str, float], max_levels: int
    ) -> None:
        self.reader, self.scaler = reader, Scaler(preset)
        self._weights, self._capacity, self.max_levels = weights, capacity, max_levels
        self._features: dict[Key, int] = {}
        self._spellings: list[Key] = []  # each feature's key as it was first written
        self.revision = 0  # counts the changes to the layout
        self._levels = [0] * len(reader.names)
        self.absent = [0] * len(reader.names)  # missing demands, which have no feature
        if preset != "raw":
            # Experiments balance this count. Load does not, but it reports it and gives it no weight.
            self._add(_COUNT, weight=float(preset == "experiment"))

    @property
    def dim(self) -> int:
        return len(self._features)

    def feature_names(self) -> list[str]:
        return [self._name(*key) for key in self._spellings]

    def resources(self) -> list[str | None]:
        """For each feature, its column if it is that column's number."""
        return [self.reader.names[j] if j >= 0 and level is None else None for j, level in self._features]

    def expand(self, cells: Cells, rows: Ints) -> Iterator[Floats]:
        """These rows in the user's units, with NaN for a missing number.

        A new feature starts a new chunk, so every row has the same width however the input was batched.
        """
        lookup, done = self._lookup(cells), 0
        while done < len(rows):
            chunk = np.empty((min(len(rows) - done, 1 + _CHUNK_CELLS // max(1, self.dim)), self.dim))
            filled = _spread(cells.amounts, cells.codes, lookup, rows[done:], self.scaler.blank, chunk)
            if filled:
                self._mark_choices(cells, lookup, rows[done : done + filled], chunk)
                done += filled
                yield chunk[:filled]
                continue
            for code in cells.codes[:, rows[done]].tolist():
                for key in self._options(cells.keys[code]) if code >= 0 else ():
                    if self.feature(key) == _UNSEEN:
                        self._add(self._capped(key), self._weights.get(self.reader.names[key[0]], 1.0))
            lookup = self._lookup(cells)

    def count_absent(self, cells: Cells, rows: Ints) -> None:
        if self.reader.preset == "load":
            self.absent = (self.absent + (cells.codes[:, rows] < 0).sum(axis=1)).tolist()

    def summaries(self) -> list[ColumnSummary]:
        reader, scaler = self.reader, self.scaler
        found = list(map(ColumnSummary, reader.columns, reader.kinds, self.absent))
        for feature, (j, level) in enumerate(self._spellings):
            summary, (total, mean, spread) = found[j], scaler.moments(feature)
            if level == MISSING:
                summary.missing += round(total)
            elif level and level.startswith(_BUCKET):
                summary.is_hashed = True
            elif level:
                summary.levels[level] = round(total)
            elif j >= 0:
                summary.extent, summary.mean, summary.spread = scaler.extent(feature), mean, spread
                summary.is_whole = all(abs(x - round(x)) < 1e-6 for x in (total, *(summary.extent or ())))
                summary.outlier = scaler.outlier(feature)
        return found

    def settle(self, cells: Cells, rows: int) -> None:
        """Keep what the first `rows` rows showed about the columns."""
        self.reader.settle(cells, rows)
        self.revision += bool(cells.inferred)

    def save(self) -> codec.Tree:
        return {
            "kinds": self.reader.kinds,
            "features": self._spellings,
            "absent": self.absent,
            "scaler": self.scaler.save(),
        }

    def restore(self, saved: codec.Tree) -> None:
        self.reader.kinds = [saved["kinds"][j] for j in range(len(self.reader.names))]
        for j, level in saved["features"][self.dim :]:
            self._add((j, level), self._weights.get(self.reader.names[j], 1.0))
        self.absent = [int(count) for count in saved.get("absent", self.absent)]
        self.scaler.restore(saved["scaler"])

    def _identity(self, key: Key) -> Key:
        j, level = key
        return (j, self.reader.identity(level)) if level and not level.startswith(_BUCKET) else key

    def _options(self, key: Key) -> list[Key]:
        j, level = key
        return [(j, option) for option in level.split(CHOICE_MARK)] if level and self.reader.holds_choices(j) else [key]

    def _mark_choices(self, cells: Cells, lookup: Ints, rows: Ints, chunk: Floats) -> None:
        """The kernel leaves out the cells that have several features."""
        for j in filter(self.reader.holds_choices, range(len(cells.codes))):
            codes = cells.codes[j, rows]
            for code in np.unique(codes[(codes >= 0) & (lookup[codes] == _SEVERAL)]).tolist():
                features = [self.feature(key) for key in self._options(cells.keys[code])]
                chunk[np.ix_(np.flatnonzero(codes == code), np.array(features))] = 1.0

    def _capped(self, key: Key) -> Key:
        j, level = key
        if not level or self._levels[j] < self.max_levels:
            return key
        return j, f"{_BUCKET}{zlib.crc32(self.reader.identity(level).encode()) % HASH_BUCKETS}"

    def _lookup(self, cells: Cells) -> Ints:
        return np.array([self.feature(key) for key in cells.keys])

    def feature(self, key: Key) -> int:
        """Its number, or −1 if it has not been seen. A cell with several choices, all seen, has −2."""
        if len(options := self._options(key)) > 1:
            return _UNSEEN if _UNSEEN in map(self.feature, options) else _SEVERAL
        found = self._features.get(self._identity(key))
        return self._features.get(self._capped(key), _UNSEEN) if found is None else found

    def _add(self, key: Key, weight: float) -> None:
        j, level = key
        if self.dim >= limits.FEATURES:
            raise InputError(f"the columns make over {limits.FEATURES} features; lower --max-levels")
        self._features[self._identity(key)] = self.dim
        self._spellings.append(key)
        self.revision += 1
        if level:
            self._levels[j] += 1
        kind = CONSTANT if key == _COUNT else NUMBER if level is None else INDICATOR
        self.scaler.add(kind, weight, self._capacity.get(self.reader.names[j], 0.0) if kind == NUMBER else 0.0)

    def _name(self, j: int, level: str | None) -> str:
        if level is None:
            return self.reader.names[j] if j >= 0 else "(count)"
        label = "(missing)" if level == MISSING else f"({level.strip()})" if level.startswith(_BUCKET) else level
        return f"{self.reader.names[j]}={label}"


@kernel
def _spread(amounts: Floats, codes: Any, lookup: Ints, rows: Ints, blank: Floats, chunk: Floats) -> int:
    """Fill the chunk, stopping before a row that has a feature not seen yet."""
    for first in range(0, len(chunk), _TILE):
        stop = min(len(chunk), first + _TILE)
        whole = stop
        for i in range(first, stop):
            for feature in range(len(blank)):
                chunk[i, feature] = blank[feature]
        for j in range(len(codes)):
            column_codes, column_amounts = codes[j], amounts[j]
            for i in range(first, stop):
                row = np.uint64(rows[i])
                if column_codes[row] >= 0:
                    feature = lookup[np.uint32(column_codes[row])]
                    if feature == _UNSEEN:
                        stop = i
                        break
                    if feature >= 0:
                        chunk[i, np.uint64(feature)] = column_amounts[row]
        if stop < whole:
            return stop
    return len(chunk)
