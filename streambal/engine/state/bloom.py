"""A Bloom filter of fixed size. It says which ids are surely new, so that those need no look-up."""

import itertools
from collections.abc import Collection
from typing import Any

import numpy as np

from streambal.arrays import Flags
from streambal.jit import kernel

_WORD_BITS = 22  # 32 MiB: about one false alarm in a million at a million ids, and one in 100 at 25 million
_PROBES = 5


class BloomFilter:
    """An id's probes fall in one word. Python's own hash will do, since the filter is never stored."""

    def __init__(self) -> None:
        self._words = np.zeros(1 << _WORD_BITS, dtype=np.int64)

    def add(self, ids: Collection[str]) -> list[str]:
        """Returns those that may have been added before."""
        was_set = np.empty(len(ids), dtype=bool)
        _test_and_set(self._words, np.fromiter(map(hash, ids), np.int64, len(ids)), was_set)
        return list(itertools.compress(ids, was_set.tolist())) if was_set.any() else []


@kernel
def _test_and_set(words: Any, hashes: Any, was_set: Flags) -> None:
    for i in range(len(hashes)):
        word, mask = hashes[i] >> (64 - _WORD_BITS) & (len(words) - 1), 0
        for probe in range(_PROBES):
            mask |= 1 << (hashes[i] >> 6 * probe & 63)
        was_set[i] = words[word] & mask == mask
        words[word] |= mask
