"""Walks for vectors of any size: norms too far apart to add up are balanced separately, a walk for each band."""

import math
from typing import Any

import numpy as np

from streambal import codec
from streambal.arrays import Floats, Ints
from streambal.online import layout as at
from streambal.online import rng
from streambal.online.kernels import find_bands
from streambal.online.ledger import Ledger
from streambal.online.rows import kernel_form
from streambal.online.walk import NO_STRATA, Rule, Walk

FAILURE_CHANCE = 0.01


def phase_chance(phase: int) -> float:
    """The part of FAILURE_CHANCE that a phase may spend, so that any number of them together spend no more."""
    return FAILURE_CHANCE / ((phase + 1) * (phase + 2))


class Walks:
    """`main` takes vectors of ordinary size."""

    def __init__(self, dim: int, shares: Floats, rule: Rule, seed: int) -> None:
        self.dim, self.shares, self.rule, self._seed = dim, shares, rule, seed
        self.main = self._new_walk(0)
        self._by_band = {0: self.main}

    def assign(self, items: Any, ledger: Ledger | None = None, strata: Ints = NO_STRATA) -> Ints:
        """The arms of finite rows, which are also entered in the ledger."""
        arms, ledger = np.empty(items.shape[0], dtype=np.int64), ledger or Ledger(self.dim, self.shares)
        done = self.main.assign(items, ledger, arms, strata)
        if done < len(arms):
            self.assign_by_band(items[done:], ledger, arms[done:], strata[done:])
        return arms

    def assign_by_band(self, items: Any, ledger: Ledger, arms: Ints, strata: Ints = NO_STRATA) -> None:
        bands = np.empty(len(arms), dtype=np.int64)
        find_bands(kernel_form(items), bands)
        unused = Ledger(self.dim, self.shares)
        for band in np.unique(bands).tolist():
            if band not in self._by_band:
                self._by_band[band] = self._new_walk(band)
            members = np.flatnonzero(bands == band)
            half = 2.0 ** (-band * at.BAND // 2)  # the whole factor can overflow
            chosen = np.empty(len(members), dtype=np.int64)
            own_strata = strata[members] if len(strata) else strata
            self._by_band[band].assign(items[members] * half * half, unused, chosen, own_strata)
            arms[members] = chosen
        ledger.record(items, arms)

    def widen(self, dim: int) -> None:
        """Add dimensions, in which every earlier vector was zero."""
        for walk in self._by_band.values() if dim > self.dim else ():
            walk.widen(dim)
        self.dim = max(dim, self.dim)

    def bound(self, failure_chance: float) -> float | None:
        if self.rule.policy.front_bound is None:
            return None
        # The main band spends half of the chance, and the others share the rest.
        return sum(
            math.ldexp(walk.bound(failure_chance / (2 * len(at.BANDS) if band else 2)), band * at.BAND)
            for band, walk in list(self._by_band.items())
        )

    def count(self, counter: int) -> int:
        return sum(walk.counter(counter) for walk in list(self._by_band.values()))

    def guesses(self) -> Floats:
        """How many arms would have been guessed, and of how many."""
        total = np.zeros(2)
        for walk in list(self._by_band.values()):
            guessed, weight = walk.guesses()
            total += np.array([guessed / weight, 1.0]) * walk.counter(at.ITEMS) if weight else 0.0
        return total

    def outliers(self) -> int:
        if len(self._by_band) == 1:
            return self.main.counter(at.OUTLIERS)
        bands_in_use = sum(walk.counter(at.NONZERO) > 0 for walk in self._by_band.values())
        return self.count(at.OUTLIERS) + max(0, bands_in_use - 1)

    def save(self) -> codec.Tree:
        return {"dim": self.dim, "walks": [[band, walk.save()] for band, walk in sorted(self._by_band.items())]}

    def restore(self, saved: codec.Tree) -> None:
        self.widen(int(saved["dim"]))
        for band, walk in saved["walks"]:
            if band not in at.BANDS:
                raise ValueError(f"no such band: {band}")
            if band not in self._by_band:
                self._by_band[band] = self._new_walk(band)
            self._by_band[band].restore(walk)

    def _new_walk(self, band: int) -> Walk:
        return Walk(self.dim, self.shares, self.rule, rng.derive(self._seed, "band", band))
