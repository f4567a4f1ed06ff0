"""Replaying the design with fresh seeds, for the randomisation test and for the spread that the checks need."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streambal.analysis.comparison import Comparison
from streambal.analysis.loading import Progress
from streambal.analysis.outcomes import Outcome
from streambal.analysis.run import Replay, Run
from streambal.arrays import Flags, Floats
from streambal.config import Design
from streambal.online.rng import derive

_AT_ONCE = 32
_SUMS = 6  # for one side of a comparison: n, w, w·r, w², w²·r and w²·r², of weights w and residuals r


class Replayed(NamedTuple):
    """The first row of each is the run itself, and the others are the replays."""

    statistics: Floats  # by comparison: |Welch's t| of its residuals
    # By arm, then for the count, each feature and each outcome's missingness: the total less its share.
    imbalances: Floats
    largest: Floats  # the most that one unit adds to each of those


def replayed(
    run: Run,
    design: Design,
    comparisons: Sequence[Comparison],
    outcomes: Sequence[Outcome],
    seed: int,
    count: int,
    progress: Progress,
) -> Replayed:
    """All replays go through the units together, so that memory holds only a chunk of them."""
    rule, arms = design.rule(measured=False), range(len(run.names))
    replays = [None, *(Replay(run, design, rule, derive(seed, index)) for index in range(count))]
    missing = np.column_stack([~outcome.is_known for outcome in outcomes])
    means = sum(_checked(run, missing, rows).sum(axis=0) for rows in run.features.slices()) / np.count_nonzero(
        run.by_design
    )
    means[0] = 0.0  # type: ignore[index]
    width = 1 + len(run.feature_names) + len(outcomes)
    imbalances, largest = np.zeros((count + 1, len(arms), width)), np.zeros(width)
    sums, table = np.zeros((count + 1, len(comparisons), 2, _SUMS)), np.array(list(run.shares.values()))
    for stretch in run.stretches(design):
        rows = stretch.rows
        checked = _checked(run, missing, rows) - means * run.by_design[rows, np.newaxis]
        chances = table[np.searchsorted(list(run.shares), run.phases[rows])]
        largest = np.maximum(largest, np.abs(checked).max(axis=0))
        imbalances -= chances.T @ checked
        sides = [
            [(k, side) for k, one in enumerate(comparisons) for side in (0, 1) if (one.arm, one.base)[side] == arm]
            for arm in arms
        ]
        columns = [
            np.hstack([checked, *(_terms(comparisons[k], chances[:, arm], rows) for k, _ in sides[arm])])
            for arm in arms
        ]
        for first in range(0, count + 1, _AT_ONCE):
            some = slice(first, first + _AT_ONCE)
            given = np.array([replay.arms(stretch) if replay else stretch.arms for replay in replays[some]])
            for arm in arms:
                totals = (given == arm).astype(float) @ columns[arm]
                imbalances[some, arm] += totals[:, :width]
                for index, (k, side) in enumerate(sides[arm]):
                    sums[some, k, side] += totals[:, width + index * _SUMS :][:, :_SUMS]
            done = rows.start * (count + 1) + (rows.stop - rows.start) * (first + len(given))
            progress("Replaying the design", done, len(run.arms) * (count + 1))
    return Replayed(_welch(sums), imbalances, largest)


def _checked(run: Run, missing: Flags, rows: slice) -> Floats:
    features = np.nan_to_num(run.features[rows])
    checked: Floats = (
        np.column_stack([np.ones(len(features)), features, missing[rows]]) * run.by_design[rows, np.newaxis]
    )
    return checked


def _terms(comparison: Comparison, chances: Floats, rows: slice) -> Floats:
    members, r = comparison.members[rows], comparison.residuals[rows]
    w = np.divide(1.0, chances, out=np.zeros(len(chances)), where=members)
    return np.column_stack([members, w, w * r, w * w, w * w * r, w * w * r * r])


def _welch(sums: Floats) -> Floats:
    n, w, wr, ww, wwr, wwrr = np.moveaxis(sums, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        means = wr / w
        variances = np.maximum(wwrr - 2 * means * wwr + means**2 * ww, 0.0) / w**2 * n / (n - 1)
        statistics: Floats = np.abs(means[..., 0] - means[..., 1]) / np.sqrt(variances.sum(axis=-1))
    return np.nan_to_num(statistics, nan=0.0, posinf=np.finfo(float).max)
