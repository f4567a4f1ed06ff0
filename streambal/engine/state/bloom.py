"""A Bloom filter of fixed size. It says which ids are surely new, so that those need no look-up."""

import itertools
from collections.abc import Collection
from typing import Any

import numpy as np

_WORD_BITS = 22  # 32 MiB: about one false alarm in a million at a million ids, and one in 100 at 25 million
_PROBES = 5


class BloomFilter:
    """An id's probes fall in one word. Python's own hash will do, since the filter is never stored."""

    def __init__(self) -> None:
        self._words = np.zeros(1 << _WORD_BITS, dtype=np.uint64)

    def add(self, ids: Collection[str]) -> None:
        np.bitwise_or.at(self._words, *_probes(ids))

    def perhaps_known(self, ids: list[str]) -> list[str]:
        words, masks = _probes(ids)
        is_hit = self._words[words] & masks == masks
        return list(itertools.compress(ids, is_hit.tolist())) if is_hit.any() else []


def _probes(ids: Collection[str]) -> tuple[Any, Any]:
    hashes = np.fromiter(map(hash, ids), np.int64, len(ids)).view(np.uint64)
    masks = np.zeros(len(ids), dtype=np.uint64)
    for probe in range(_PROBES):
        masks |= np.uint64(1) << (hashes >> np.uint64(6 * probe) & np.uint64(63))
    return (hashes >> np.uint64(64 - _WORD_BITS)).view(np.int64), masks
