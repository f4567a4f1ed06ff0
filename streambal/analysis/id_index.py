"""Finding a unit by its id, in 16 bytes a unit."""

import numpy as np

from streambal.arrays import Ints

_NO_ID = hash(None)


def keys_of(ids: list[str | None]) -> Ints:
    """64-bit hashes. Among a million ids, two share one about once in 40 million analyses."""
    return np.fromiter(map(hash, ids), np.int64, len(ids))


class IdIndex:
    """Sorted runs, each at least twice as long as the next."""

    def __init__(self) -> None:
        self._runs: list[tuple[Ints, Ints]] = []

    def find(self, keys: Ints) -> Ints:
        """Each key's unit, or −1."""
        units, order = np.full(len(keys), -1), np.argsort(keys)
        for known, own in self._runs:
            at = np.minimum(np.searchsorted(known, keys[order]), len(known) - 1)
            is_hit = known[at] == keys[order]
            units[order[is_hit]] = own[at[is_hit]]
        return units

    def number(self, keys: Ints, count: int) -> tuple[Ints, Ints]:
        """Each key's unit, with new ones numbered from `count`; and where the new ones first come."""
        units, is_new = self.find(keys), keys == _NO_ID
        is_new[np.unique(keys, return_index=True)[1]] = True
        firsts = np.flatnonzero(is_new & (units < 0))
        units[firsts] = count + np.arange(len(firsts))
        named = firsts[keys[firsts] != _NO_ID]
        self._add(keys[named], units[named])
        units[units < 0] = self.find(keys[units < 0])
        return units, firsts

    def _add(self, keys: Ints, units: Ints) -> None:
        while self._runs and len(self._runs[-1][0]) < 2 * len(keys):
            earlier = self._runs.pop()
            keys, units = np.concatenate([earlier[0], keys]), np.concatenate([earlier[1], units])
        if len(keys):
            order = np.argsort(keys, kind="stable")
            self._runs.append((keys[order], units[order]))
