"""Two arms' regression-adjusted means, worked out a chunk of units at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streambal.analysis.run import Run
from streambal.arrays import Flags, Floats, Ints

_UNITS_A_SLOPE = 5
_LEAST_EXPECTED = 5  # units of a level in the smaller arm, for the level to get a slope
_MOST_STRATA_SLOPES, _LEAST_ABSORBED = 50, 4


class Covariates:
    """An orthonormal basis of the members' centred features, phases and strata. Redundant ones drop out.

    Strata that are too small or too many for slopes are `absorbed`: their means are taken out of the outcome.
    """

    def __init__(self, run: Run, members: Flags, least_chance: Floats) -> None:
        self._run, self._members, self.count = run, members, int(np.count_nonzero(members))
        self._phases = np.unique(run.phases[members])[1:]
        self._strata, self.absorbed = np.zeros(0, dtype=np.int64), None
        if len(run.strata):
            sizes, expected = (
                np.bincount(run.strata[members], by, run.strata.max() + 1) for by in (None, least_chance[members])
            )
            if np.count_nonzero(sizes) <= _MOST_STRATA_SLOPES:
                self._strata = np.flatnonzero(expected >= _LEAST_EXPECTED)
            else:
                self.absorbed = np.where(sizes[run.strata] >= _LEAST_ABSORBED, run.strata + 1, 0)

        width = len(run.feature_names) + len(self._phases) + len(self._strata)
        total, largest, ones, is_binary = np.zeros(width), np.zeros(width), np.zeros(width), np.ones(width, dtype=bool)
        for units, terms in self._terms():
            total, ones = total + terms.sum(axis=0) / self.count, ones + least_chance[units] @ (terms == 1)
            largest = np.maximum(largest, np.abs(terms).max(axis=0))
            is_binary &= ((terms == 0) | (terms == 1)).all(axis=0)
        is_rare = is_binary & (np.minimum(ones, least_chance[members].sum() - ones) < _LEAST_EXPECTED)
        is_rare[len(run.feature_names) :] = False
        self._mean, self._scale = total, ~is_rare / np.maximum(largest, np.finfo(float).tiny)
        gram = np.zeros((width, width))
        for _, terms in self._terms():
            centred = (terms - self._mean) * self._scale
            gram += centred.T @ centred
        sizes = np.sqrt(np.diag(gram))
        inverse = np.divide(1.0, sizes, out=np.zeros(width), where=sizes > 1e-10)
        values, vectors = np.linalg.eigh(gram * np.outer(inverse, inverse))
        self._basis = inverse[:, np.newaxis] * vectors[:, values > 1e-11] * np.sqrt(self.count / values[values > 1e-11])
        self.size = self._basis.shape[1]

    def _terms(self) -> Iterator[tuple[Ints, Floats]]:
        run = self._run
        for rows in run.features.slices():
            if len(own := np.flatnonzero(self._members[rows])):
                units, features = own + rows.start, run.features[rows][own]
                features[np.isnan(features)] = 0.0  # a missing number has an indicator of its own
                strata = run.strata[units, np.newaxis] == self._strata if len(self._strata) else np.zeros((len(own), 0))
                yield units, np.hstack([features, run.phases[units, np.newaxis] == self._phases, strata])

    def chunks(self) -> Iterator[tuple[Ints, Floats]]:
        return ((units, (terms - self._mean) * self._scale @ self._basis) for units, terms in self._terms())

    def stratum_means(self, values: Floats, members: Flags) -> tuple[Floats, Floats]:
        """For every unit, how far the members of its absorbed stratum are above all members, and how many they are."""
        assert self.absorbed is not None
        sizes, sums = (
            np.bincount(self.absorbed[members], by, self.absorbed.max() + 1) for by in (None, values[members])
        )
        return (sums / np.maximum(sizes, 1) - values[members].mean())[self.absorbed], sizes[self.absorbed].astype(float)

    def residuals(self, values: Floats) -> Floats:
        """From one fit to all arms together, and zero for other units. With no effect, no assignment changes them."""
        members = self._members
        found = np.where(members, values - values[members].mean(), 0.0)
        if self.absorbed is not None:
            found -= self.stratum_means(found, members)[0] * members
        if self.size < self.count / 2:
            slopes = sum(found[units] @ basis for units, basis in self.chunks()) / self.count
            for units, basis in self.chunks():
                found[units] -= basis @ slopes
        found[np.abs(found) < 1e-12 * np.abs(values[members]).max()] = 0.0
        return found


class Fit(NamedTuple):
    means: Floats  # the arm's and then the control's, by outcome column
    covariances: Floats  # of those means, flattened: the arm's units' part, and the control's
    freedoms: Floats  # of each part
    model: str


def adjusted_means(values: Floats, covariates: Covariates, weights: Floats) -> Fit:
    """Weighted least squares with HC3 errors. `weights` are 1/probability, negated for the control, and 0 for neither.

    Each arm gets its own slopes (Lin, 2013) if it has the units for them.
    """
    fit = _fit(values, covariates, weights, None)
    if covariates.absorbed is None:
        return fit
    without_effect = values - np.where(weights[:, np.newaxis] > 0, fit.means[0], fit.means[1])
    offsets, sizes = zip(*(covariates.stratum_means(column, weights != 0) for column in without_effect.T), strict=True)
    # A stratum's own mean fits a part of each of its units, which the errors must add back.
    inflation = np.sqrt(sizes[0] / np.maximum(sizes[0] - 1, 1))
    return _fit(values - np.column_stack(offsets), covariates, weights, inflation)


def _fit(values: Floats, covariates: Covariates, weights: Floats, inflation: Floats | None) -> Fit:
    counts, needed = [np.count_nonzero(weights > 0), np.count_nonzero(weights < 0)], _UNITS_A_SLOPE * covariates.size
    model = (
        "separate slopes" if min(counts) >= needed else "shared slopes" if sum(counts) >= needed else "no covariates"
    )

    def chunks() -> Iterator[tuple[Ints, Flags, Floats, Floats]]:
        for units, basis in covariates.chunks():
            units, basis = units[weights[units] != 0], basis[weights[units] != 0]
            treated, root = weights[units, np.newaxis] > 0, np.sqrt(np.abs(weights[units, np.newaxis]))
            slopes = (
                [basis * treated, basis * ~treated]
                if model == "separate slopes"
                else [basis] * (model != "no covariates")
            )
            yield units, treated[:, 0], np.hstack([treated, ~treated, *slopes]) * root, values[units] * root

    products = [(design.T @ design, design.T @ outcome) for _, _, design, outcome in chunks()]
    inverse = np.linalg.pinv(sum(gram for gram, _ in products), rtol=1e-11, hermitian=True)
    coefficients = inverse @ sum(moment for _, moment in products)
    covariances, freedoms = np.zeros((2, 2 * values.shape[1], 2 * values.shape[1])), np.zeros(2)
    for units, treated, design, outcome in chunks():
        solved = design @ inverse
        free = 1 - np.einsum("ij,ij->i", solved, design)
        errors = (outcome - design @ coefficients) / np.maximum(free, 1e-6)[:, np.newaxis]
        if inflation is not None:
            errors *= inflation[units, np.newaxis]
        influence = np.hstack([solved[:, :1] * errors, solved[:, 1:2] * errors])
        for side, own in enumerate((treated, ~treated)):
            covariances[side] += influence[own].T @ influence[own]
            freedoms[side] += free[own].sum()
    return Fit(coefficients[:2], covariances, np.maximum(freedoms, 1.0), model)
