"""Strata: the combinations of some columns' levels, numbered as they first appear."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streambal import limits
from streambal.arrays import Ints
from streambal.errors import InputError
from streambal.features.cells import CellReader, Cells
from streambal.features.names import field_of

_LEAST_UNITS_EACH, _JUDGED_AFTER = 2, 200


class Strata:
    """`reader` takes every column as categories."""

    def __init__(self, reader: CellReader) -> None:
        self.reader = reader
        self._indices: dict[tuple[str, ...], int] = {}

    def indices(self, cells: Cells, rows: Ints) -> Ints:
        combined = np.zeros(len(rows), dtype=np.int64)
        for codes in cells.codes:
            _, firsts, combined = np.unique(
                combined * len(cells.keys) + codes[rows], return_index=True, return_inverse=True
            )
        found = np.empty(len(firsts), dtype=np.int64)
        for which in np.argsort(firsts).tolist():
            levels = tuple(
                self.reader.identity(cells.keys[code][1] or "") for code in cells.codes[:, rows[firsts[which]]]
            )
            if len(self._indices) < limits.STRATA:
                self._indices.setdefault(levels, len(self._indices))
            found[which] = self._indices.get(levels, limits.STRATA)
        return found[combined]

    def known_index(self, record: Mapping[str, Any]) -> int | None:
        """None for a new stratum, or a bad value."""
        levels = []
        for j, name in enumerate(self.reader.names):
            try:
                cell = self.reader.settled_cell(j, field_of(record, name), None)
            except InputError:
                return None
            levels.append(self.reader.identity((cell and cell[0] and cell[0][1]) or ""))
        return self._indices.get(tuple(levels))

    def concerns(self, units: int) -> dict[tuple[str, str], str]:
        count = len(self._indices)
        if count >= limits.STRATA:
            return {("strata", "limit"): f"there are over {limits.STRATA:,} strata, and the later ones count as one"}
        if units >= _JUDGED_AFTER and count * _LEAST_UNITS_EACH > units:
            return {
                ("strata", ""): f"{units:,} units are in {count:,} strata, too many to keep level; use fewer --strata"
            }
        return {}

    def save(self) -> list[tuple[str, ...]]:
        return list(self._indices)

    def restore(self, saved: list[list[str]]) -> None:
        self._indices = {tuple(levels): index for index, levels in enumerate(saved)}
