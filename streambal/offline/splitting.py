"""Dividing a known batch over workers, so that the worst load is as small as can be found."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streambal.arrays import Floats, Ints, as_floats, require_finite
from streambal.errors import InputError
from streambal.jit import kernel
from streambal.online.arms import ArmSpec, named_weights, shares_of
from streambal.online.rng import resolve_seed

_SHARPNESS = (5.0, 20.0, 100.0, 500.0)
_CLOSE_ENOUGH = 1e-4
_OWN, _OTHERS = 48, 1024  # the most items that one step looks at, of the giving worker's and of the rest
_PAIRS = 4_000_000  # that the search tries at each sharpness, whatever the batch's size


@dataclass(frozen=True)
class Split:
    """A load is a worker's total of one resource over its fair share of it, so 1 is level.

    Attributes:
        arms: Each row's worker, as an index.
        totals: Workers × resources, in the rows' own units.
        worst: The largest load.
        lower_bound: No split has a smaller one. It is over 1 where a single row outweighs a fair share.
    """

    arms: Ints
    totals: Floats
    worst: float
    lower_bound: float

    @property
    def excess(self) -> float:
        """How far the worst load is over the bound; 0.01 is 1%. The best split is at most that much better."""
        return max(0.0, self.worst / self.lower_bound - 1)


def split(rows: Any, arms: ArmSpec = 2, seed: int | None = None) -> Split:
    """Divide items over workers. It is never worse than longest-first.

    Args:
        rows: Each item's demand for each resource, or one number an item.
        arms: How many workers, or their weights by name. One of weight 2 takes twice as much.
        seed: Fixes the search.
    """
    demands = as_floats(rows, "rows")
    demands = demands[:, np.newaxis] if demands.ndim == 1 else demands
    if demands.ndim != 2 or not demands.shape[1]:
        raise InputError("rows must be a list of numbers, or a matrix with a column for each resource")
    require_finite(demands)
    if (demands < 0).any():
        raise InputError(f"row {int(np.argmax((demands < 0).any(axis=1)))} has a negative demand")
    shares, whole = shares_of(named_weights(arms)), demands.sum(axis=0)
    active = np.flatnonzero(shares)
    parts, factors = demands / np.where(whole > 0, whole, 1.0), 1 / shares[active]
    bound = max(1.0, float(parts.max(initial=0.0) * factors.min()))

    def worst_of(chosen: Ints) -> float:
        return float((_totals(parts, chosen, len(active)) * factors[:, np.newaxis]).max())

    chosen = min(_starts(parts, factors), key=worst_of)
    random = np.random.default_rng(resolve_seed(seed))
    trial = chosen.copy()
    for sharpness in _SHARPNESS if len(demands) and len(active) > 1 else ():
        if worst_of(chosen) > bound * (1 + _CLOSE_ENOUGH):
            loads = _totals(parts, trial, len(active)) * factors[:, np.newaxis] / bound
            _improve(parts / bound, factors, loads, trial, chosen, random.permutation(len(parts)), sharpness)
    idle = np.flatnonzero(~demands.any(axis=1))
    chosen[idle] = np.arange(len(idle)) % len(active)
    return Split(active[chosen], _totals(demands, active[chosen], len(shares)), worst_of(chosen), bound)


def _totals(demands: Floats, chosen: Ints, workers: int) -> Floats:
    return np.column_stack([np.bincount(chosen, column, workers) for column in demands.T]).astype(np.float64)


def _starts(parts: Floats, factors: Floats) -> list[Ints]:
    """Longest-first on every resource at once, and on the two usual ways to make one size of several."""
    largest = parts.max(axis=1)
    sizes = [parts] if parts.shape[1] == 1 else [parts, largest[:, np.newaxis], parts.sum(axis=1, keepdims=True)]
    starts = [np.empty(len(parts), dtype=np.int64) for _ in sizes]
    for size, chosen in zip(sizes, starts, strict=True):
        order, loads = np.argsort(-size.max(axis=1), kind="stable"), np.zeros((size.shape[1], len(factors)))
        _place(np.ascontiguousarray(size), order, factors, loads, np.empty(len(factors)), chosen)
    return starts


@kernel
def _place(parts: Floats, order: Ints, factors: Floats, loads: Floats, peaks: Floats, chosen: Ints) -> None:
    """Each item goes where the worker's largest load ends least. `loads` is resources × workers."""
    dim, workers = loads.shape
    for i in order:
        for k in range(workers):
            peaks[k] = 0.0
        for j in range(dim):
            part = parts[i, j]
            for k in range(workers):
                peaks[k] = max(peaks[k], loads[j, k] + part * factors[k])
        best, least = 0, math.inf
        for k in range(workers):
            if peaks[k] < least:
                best, least = k, peaks[k]
        chosen[i] = best
        for j in range(dim):
            loads[j, best] += parts[i, j] * factors[best]


@kernel
def _improve(
    parts: Floats, factors: Floats, loads: Floats, chosen: Ints, kept: Ints, order: Ints, sharpness: float
) -> None:
    """Move and swap items while Σ exp(sharpness · load) falls. `kept` stays the best split seen.

    The worst worker gives first. When it cannot, the others take turns, which may make room for it.
    """
    count, dim = parts.shape
    workers, others = len(factors), min(count, _OTHERS)
    own, costs, kept_loads = np.empty(_OWN, dtype=np.int64), np.empty(workers), np.zeros((workers, dim))
    for i in range(count):
        for j in range(dim):
            kept_loads[kept[i], j] += parts[i, j] * factors[kept[i]]
    least_worst, tried, cursor, failures = kept_loads.max(), 0, 0, 0
    patience, turn = (min(count, 8 * _OTHERS) + others - 1) // others, 0
    while True:
        giver = loads.argmax() // dim
        peak = loads[giver].max()
        if peak < least_worst:
            least_worst = peak
            for i in range(count):
                kept[i] = chosen[i]
        if tried > _PAIRS or peak <= 1 + _CLOSE_ENOUGH or failures >= patience + workers:
            return
        if failures >= patience:
            giver = turn = (turn + 1) % workers
        resource = loads[giver].argmax()
        for k in range(workers):
            costs[k] = 0.0
            for j in range(dim):
                costs[k] += math.exp(sharpness * (loads[k, j] - peak))
        found = looked = 0
        while looked < count and found < _OWN:
            i = order[(cursor + looked) % count]
            own[found] = i
            found, looked = found + (chosen[i] == giver), looked + 1
        tried += looked + found * (others + workers)

        gain, item, partner, target = 1e-9, -1, -1, -1
        ceiling = peak + math.log(2.0 * dim) / sharpness  # past this, the pair's cost must rise
        for slot in range(others + workers):
            other = order[(cursor + slot) % count] if slot < others else -1  # −1 is a plain move
            k = chosen[other] if other >= 0 else slot - others
            for i in own[: found if k != giver else 0]:
                relief = parts[i, resource] - (parts[other, resource] if other >= 0 else 0.0)
                if relief <= 0.0 or loads[k, resource] + relief * factors[k] > ceiling:
                    continue
                saved = costs[giver] + costs[k]
                for j in range(dim):
                    moved = parts[i, j] - (parts[other, j] if other >= 0 else 0.0)
                    saved -= math.exp(sharpness * (loads[giver, j] - moved * factors[giver] - peak))
                    saved -= math.exp(sharpness * (loads[k, j] + moved * factors[k] - peak))
                    if saved <= gain:
                        break
                if saved > gain:
                    gain, item, partner, target = saved, i, other, k
        cursor, failures = cursor + others, 0 if item >= 0 else failures + 1
        if item >= 0:
            for j in range(dim):
                moved = parts[item, j] - (parts[partner, j] if partner >= 0 else 0.0)
                loads[giver, j] -= moved * factors[giver]
                loads[target, j] += moved * factors[target]
            chosen[item] = target
            if partner >= 0:
                chosen[partner] = giver
