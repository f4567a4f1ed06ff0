"""Laying cells out as features, which are numbered as they first appear."""

import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from streambal import codec, limits
from streambal.arrays import Floats, Ints
from streambal.errors import InputError, shown
from streambal.features.cells import MISSING, CellReader, Cells, Key
from streambal.features.scaling import CONSTANT, INDICATOR, NUMBER, Scaler
from streambal.features.values import level_identity, readings
from streambal.jit import kernel

HASH_BUCKETS = 16
_COUNT: Key = (-1, None)
_BUCKET = " other "  # no level starts with a space
_UNSEEN = -1
_SUSPECT_NUMERIC_LEVELS = 5
_CHUNK_CELLS = 1 << 16
_TILE = 128  # rows transposed at a time, to stay in the nearest cache


def _identity(key: Key) -> Key:
    j, level = key
    return (j, level_identity(level)) if level and not level.startswith(_BUCKET) else key


class Encoder:
    def __init__(
        self, reader: CellReader, preset: str, weights: dict[str, float], capacity: dict[str, float], max_levels: int
    ) -> None:
        self.reader, self.scaler = reader, Scaler(preset)
        self._weights, self._capacity, self._max_levels = weights, capacity, max_levels
        self._features: dict[Key, int] = {}
        self._spellings: list[Key] = []  # each feature's key as it was first written
        self.revision = 0  # counts the changes to the layout
        self._levels = [0] * len(reader.names)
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
                done += filled
                yield chunk[:filled]
                continue
            for code in cells.codes[:, rows[done]].tolist():
                if code >= 0 and self.feature(key := cells.keys[code]) == _UNSEEN:
                    self._add(self._capped(key), self._weights.get(self.reader.names[key[0]], 1.0))
            lookup = self._lookup(cells)

    def concerns(self) -> dict[tuple[str, str], str]:
        """What may be spoiling the balance without being an error, by topic and column."""
        names, found = self.reader.names, {}
        for (j, level), feature in self._features.items():
            if level is not None and level.startswith(_BUCKET):
                found["levels", names[j]] = (
                    f"column {shown(names[j])} has over {self._max_levels} levels, so later ones share {HASH_BUCKETS} "
                    f"hashed groups; raise --max-levels, or pass --numeric {shown(names[j])} if it holds numbers"
                )
            elif level is None and j >= 0 and (size := self.scaler.outlier(feature)):
                found["outlier", names[j]] = (
                    f"column {shown(names[j])} has an outlier of size {size:g}, which no assignment can "
                    "offset and which may loosen the balance of that column"
                )
        numeric_levels = Counter(j for j, level in self._features if level and readings(level))
        for j, name in enumerate(names):
            if numeric_levels[j] >= _SUSPECT_NUMERIC_LEVELS and not self.reader.declared[j]:
                found["numbers", name] = (
                    f"column {shown(name)} began with a word, so its numbers are taken as categories; "
                    f"pass --numeric {shown(name)} or --categorical {shown(name)} to say which is meant"
                )
            if self.reader.kinds[j] is None and self.scaler.items:
                found["empty", name] = f"column {shown(name)} has had no value so far; check its spelling"
        return found

    def settle(self, cells: Cells, rows: int) -> None:
        """Keep what the first `rows` rows showed about the columns."""
        self.reader.settle(cells, rows)
        self.revision += bool(cells.inferred)

    def save(self) -> codec.Tree:
        return {"kinds": self.reader.kinds, "features": self._spellings, "scaler": self.scaler.save()}

    def restore(self, saved: codec.Tree) -> None:
        self.reader.kinds[:] = [saved["kinds"][j] for j in range(len(self.reader.names))]
        for j, level in saved["features"][self.dim :]:
            self._add((j, level), self._weights.get(self.reader.names[j], 1.0))
        self.scaler.restore(saved["scaler"])

    def _capped(self, key: Key) -> Key:
        j, level = key
        if not level or self._levels[j] < self._max_levels:
            return key
        return j, f"{_BUCKET}{zlib.crc32(level_identity(level).encode()) % HASH_BUCKETS}"

    def _lookup(self, cells: Cells) -> Ints:
        return np.array([self.feature(key) for key in cells.keys])

    def feature(self, key: Key) -> int:
        """Its number, or −1 if it has not been seen."""
        found = self._features.get(_identity(key))
        return self._features.get(self._capped(key), _UNSEEN) if found is None else found

    def _add(self, key: Key, weight: float) -> None:
        j, level = key
        if self.dim >= limits.FEATURES:
            raise InputError(f"the columns make over {limits.FEATURES} features; lower --max-levels")
        self._features[_identity(key)] = self.dim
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
                    chunk[i, np.uint64(feature)] = column_amounts[row]
        if stop < whole:
            return stop
    return len(chunk)
