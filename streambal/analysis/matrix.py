"""A matrix with a row for each unit, which moves to a temporary file once it is large."""

import bisect
import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from streambal.arrays import Floats

_IN_MEMORY_BYTES = 16 << 20
_CHUNK_CELLS = 1 << 18


class Matrix:
    """Rows may be wider than earlier ones, which are then read with the end of `blank`."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._starts = [0]  # of each piece, in rows
        self._pieces: list[tuple[int, int]] = []  # offset, width
        self._last: tuple[slice, Floats] | None = None
        self.blank: Floats = np.zeros(0)

    def __len__(self) -> int:
        return self._starts[-1]

    def append(self, rows: Floats) -> None:
        if not self._pieces or self._pieces[-1][1] != rows.shape[1]:
            self._pieces.append((self._file.tell(), rows.shape[1]))
            self._starts.append(len(self))
        self._file.write(rows.tobytes())
        self._starts[-1] += len(rows)

    def slices(self, multiple: int = 1) -> Iterator[slice]:
        size = multiple * max(1, min(1 << 15, _CHUNK_CELLS // max(1, len(self.blank))) // multiple)
        return (slice(start, min(start + size, len(self))) for start in range(0, len(self), size))

    def __getitem__(self, rows: slice) -> Floats:
        """Not to be written to."""
        if self._last and self._last[0] == rows:
            return self._last[1]
        start, stop, _ = rows.indices(len(self))
        found = np.tile(self.blank, (stop - start, 1))
        for index in range(bisect.bisect_right(self._starts, start) - 1, bisect.bisect_left(self._starts, stop)):
            (offset, width), first = self._pieces[index], max(start, self._starts[index])
            count = min(stop, self._starts[index + 1]) - first
            self._file.seek(offset + 8 * width * (first - self._starts[index]))
            found[first - start :][:count, :width] = np.frombuffer(self._file.read(8 * width * count)).reshape(
                count, width
            )
        self._last = rows, found
        return found
