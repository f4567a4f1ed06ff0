"""The compiled loops over items. Each stops at the first row that its walk cannot take."""

import math

from streambal.arrays import Floats, Ints
from streambal.jit import inline, kernel
from streambal.online import layout as at
from streambal.online import ledger, pairs, policies, rng, rows, simd
from streambal.online.rows import Row, Rows
from streambal.online.slab import DIM


@inline
def _in_band(row: Row, square: float) -> bool:
    """False for NaN and infinity too."""
    if square != 0.0:
        return at.SMALLEST_SQUARE <= square < at.LARGEST_SQUARE
    for j in range(row[1]):  # noqa: SIM110  (numba has no generators)
        if row[0][j] != 0.0:
            return False
    return True


@kernel
def assign_rows(walk: Floats, book: Floats, items: Rows, arms: Ints, start: int, stop: int) -> int:
    """Any policy and arms, dense or sparse. Returns the index of the first row not assigned."""
    for i in range(start, stop):
        row = rows.row_at(items, i)
        square = rows.square(row)
        if not _in_band(row, square):
            return i
        arms[i] = policies.choose_arm(simd.address(walk), row, square)
        ledger.record(simd.address(book), row, arms[i])
    return stop


@kernel
def assign_pairs(walk: Floats, book: Floats, items: Rows, arms: Ints, start: int, stop: int) -> int:
    """The same result as `assign_rows`, faster, for dense rows, the default walk and two equal arms."""
    while start < stop:
        start = pairs.assign_while_plain(simd.address(walk), simd.address(book), items, simd.address(arms), start, stop)
        if start == stop or assign_rows(walk, book, items, arms, start, start + 1) == start:
            break
        start += 1
    return start


@kernel
def assign_one(walk: Floats, book: Floats, vector: Floats) -> int:
    """The arm, or −1 with nothing changed for a vector that needs a closer look."""
    state, row = simd.address(walk), (simd.address(vector), len(vector))
    if len(vector) != state[DIM]:
        return -1
    square = rows.square(row)
    if not _in_band(row, square) or square > at.OUTLIER_RATIO**2 * state[at.MAX_SQUARE]:
        return -1
    arm = policies.choose_arm(state, row, square)
    ledger.record(simd.address(book), row, arm)
    return arm


@kernel
def find_bands(items: Rows, bands: Ints) -> None:
    """For each finite row, the k for which row · 2^(−k·BAND) is well inside a walk's band; 0 if it is already."""
    for i in range(len(bands)):
        row = rows.row_at(items, i)
        bands[i] = 0
        if not _in_band(row, rows.square(row)):
            largest = 0.0
            for j in range(row[1]):
                largest = max(largest, abs(row[0][j]))
            bands[i] = round(math.log2(largest) / at.BAND)


@kernel
def toss_coins(key: rng.Bits, first: int, shares: Floats, arms: Ints) -> None:
    """The random baseline's arms for the items numbered from `first`."""
    for i in range(len(arms)):
        arms[i] = policies.weighted_coin(simd.address(shares), len(shares), rng.uniform(rng.draw(key, first + i)))
