"""Prefix partial coloring: GaussianSampling, PrefixPartialColoring and PrefixSpencer."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from streambal.arrays import Floats
from streambal.offline import beam
from streambal.offline.coloring import (
    Coloring,
    Random,
    checked_rows,
    checked_start,
    generator,
    largest_entry,
    measured,
    require,
    typical_norm,
)
from streambal.offline.projection import project

_TOLERANCE = 1e-3
_FINISHING_WIDTH = 64
_FRUITLESS_ROUNDS = 200


@dataclass(frozen=True, kw_only=True)
class PrefixConstants:
    """Constants of prefix partial coloring. The defaults are practical; `paper()` gives the proof's.

    Attributes:
        radius: The bound on prefixes, in RMS row lengths (√m for ±1 entries).
        gaussian_scale: The standard deviation of the point that is projected.
        least_fixed: A round that fixes less than this fraction of its entries widens the radius…
        widening: …by this factor.
        second_phase: The second phase starts when this many times m entries are left.
        second_phase_log: There, a round moves prefixes by at most √(2|I|·ln(second_phase_log·m/|I|)).
        as_printed: Move one side of the entries, and bound each round's increment in units of √m, as the
            paper does. Otherwise move all entries, and bound the total.
        iterations: The most that one projection takes.
    """

    radius: float = 0.5
    gaussian_scale: float = 3.0
    least_fixed: float = 0.15
    widening: float = 1.1
    second_phase: float = 1.0
    second_phase_log: float = 2000.0
    as_printed: bool = False
    iterations: int = 300

    def __post_init__(self) -> None:
        for name in ("radius", "gaussian_scale", "second_phase", "iterations"):
            require(0 < getattr(self, name) < math.inf, f"{name} must be above zero")
        require(0 <= self.least_fixed < 1, "least_fixed must be in [0, 1)")
        require(1 <= self.widening < math.inf, "widening must be at least 1")
        require(self.second_phase_log > self.second_phase, "second_phase_log must exceed second_phase")

    @classmethod
    def paper(cls) -> Self:
        return cls(radius=112, gaussian_scale=1, least_fixed=1e-4 / 4, widening=1, second_phase=50, as_printed=True)


PRACTICAL = PrefixConstants()


def gaussian_sampling(rows: Any, radius: float, *, seed: int | None = None, gaussian_scale: float = 1.0) -> Floats:
    """Project a Gaussian point onto {z ∈ [−1, 1]ⁿ : every prefix sum of z · rows is within ±radius}."""
    matrix = checked_rows(rows)
    require(0 < radius < math.inf and 0 < gaussian_scale < math.inf, "radius and gaussian_scale must be above zero")
    target = gaussian_scale * generator(seed).standard_normal(len(matrix))
    if not len(matrix):
        return target
    ones, limit = np.ones(len(matrix)), np.full(1, float(radius))
    return project(target, matrix, (-ones, ones), (-limit, limit), 20_000, 1e-5)


def prefix_partial_coloring(
    rows: Any, start: Any = None, *, seed: int | None = None, constants: PrefixConstants = PRACTICAL
) -> Floats:
    """One round from `start` in [−1, 1]ⁿ: more entries are ±1, and the change has small prefix sums."""
    matrix = checked_rows(rows)
    rounds = Rounds(matrix, checked_start(start, len(matrix)), np.zeros(matrix.shape[1]), constants, generator(seed))
    rounds.advance()
    return rounds.point


def prefix_spencer(
    rows: Any, *, seed: int | None = None, start: Any = None, constants: PrefixConstants = PRACTICAL
) -> Coloring:
    """Signs with small prefix sums, by rounds of partial coloring.

    With `start`, entries that are ±1 stay so, and it is the sums of signs − start that are kept small.
    """
    matrix = checked_rows(rows)
    rounds = Rounds(matrix, checked_start(start, len(matrix)), np.zeros(matrix.shape[1]), constants, generator(seed))
    finished = rounds.run_both_phases()
    return measured(matrix, rounds.finish(_FINISHING_WIDTH), "partial coloring", fallback=not finished)


def color_from(rows: Floats, carried: Floats, share: float, seed: int) -> Floats:
    """`prefix_spencer` for a block of a stream, which starts from a carried signed sum."""
    rounds = Rounds(rows, np.full(len(rows), 2 * share - 1), carried, PRACTICAL, generator(seed))
    rounds.run_both_phases()
    return rounds.finish(_FINISHING_WIDTH)


class Rounds:
    """A partial coloring in progress, whose prefixes are carried + cumsum((point − start) · rows)."""

    def __init__(
        self, rows: Floats, start: Floats, carried: Floats, constants: PrefixConstants, random: Random
    ) -> None:
        self._rows, self._start, self._carried = rows, start, carried
        self._constants, self._random = constants, random
        self._entry = largest_entry(rows)
        self._unit = self._entry * math.sqrt(rows.shape[1]) if constants.as_printed else typical_norm(rows)
        self.point = start.copy()

    def run_both_phases(self) -> bool:
        """Go on until √m entries are left. False if the rounds stalled before that."""
        dim, fruitless = self._rows.shape[1], 0
        while (left := np.count_nonzero(np.abs(self.point) < 1)) > math.sqrt(dim):
            fixed = self.advance(second_phase=left <= self._constants.second_phase * dim)
            if fixed <= self._constants.least_fixed * left:
                self._constants = replace(self._constants, radius=self._constants.radius * self._constants.widening)
            fruitless = 0 if fixed else fruitless + 1
            if fruitless == _FRUITLESS_ROUNDS:
                return False
        return True

    def finish(self, width: int) -> Floats:
        return beam.search(self._rows, self.point, self._start, self._carried, width, self._random)

    def advance(self, *, second_phase: bool = False) -> int:
        """One round; returns how many entries it fixed."""
        alive = np.flatnonzero(np.abs(self.point) < 1)
        if len(alive):
            move = self._move_one_side if self._constants.as_printed else self._move_all
            move(alive, second_phase)
        return int(np.count_nonzero(np.abs(self.point[alive]) == 1))

    def _second_phase_radius(self, count: int) -> float:
        logarithm = math.log(self._constants.second_phase_log * self._rows.shape[1] / count)
        return self._entry * math.sqrt(2 * count * logarithm)

    def _sample(self, rows: Floats, box: tuple[Floats, Floats], sums: tuple[Floats, Floats]) -> Floats:
        target = self._constants.gaussian_scale * self._random.standard_normal(len(rows))
        return project(target, rows, box, sums, self._constants.iterations, _TOLERANCE)

    def _move_one_side(self, alive: Any, second_phase: bool) -> None:
        side = 1.0 if 2 * np.count_nonzero(self.point[alive] >= 0) >= len(alive) else -1.0
        chosen = alive[side * self.point[alive] >= 0]
        room, ones = 1 - side * self.point[chosen], np.ones(len(chosen))
        radius = self._second_phase_radius(len(chosen)) if second_phase else self._constants.radius * self._unit
        limit = np.full(1, radius)
        step = self._sample(self._rows[chosen] * room[:, np.newaxis], (-ones, ones), (-limit, limit))
        if np.count_nonzero(step == 1) < np.count_nonzero(step == -1):
            step = -step
        self.point[chosen] = np.where(step == 1, side, self.point[chosen] + side * room * step)

    def _move_all(self, alive: Any, second_phase: bool) -> None:
        prefixes = self._carried + np.cumsum((self.point - self._start)[:, np.newaxis] * self._rows, axis=0)
        radius = self._constants.radius * self._unit
        reach = self._second_phase_radius(len(alive)) if second_phase else math.inf
        # An entry answers for the prefixes up to the next one that can move. Standing still stays feasible.
        low = np.clip(-radius - np.minimum.reduceat(prefixes, alive), -reach, 0.0)
        high = np.clip(radius - np.maximum.reduceat(prefixes, alive), 0.0, reach)
        down, up = -1 - self.point[alive], 1 - self.point[alive]
        step = self._sample(self._rows[alive], (down, up), (low, high))
        self.point[alive] = np.select([step == down, step == up], [-1.0, 1.0], self.point[alive] + step)
