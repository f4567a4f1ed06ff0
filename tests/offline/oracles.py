"""Slow, independent answers to the problems that the offline algorithms solve."""

import clarabel
import numpy as np
import scipy.sparse as sp


class ProjectionProblem:
    """The projection as a sparse QP in (z, s), with the chain sₜ = sₜ₋₁ + zₜvₜ as equalities."""

    def __init__(self, rows, target, radius):
        self.rows, self.target, self.radius = rows, target, radius
        count, cells = len(rows), rows.size
        steps = sp.csc_array((rows.ravel(), (np.arange(cells), np.arange(cells) // rows.shape[1])))
        chain = sp.hstack([-steps, sp.eye(cells) - sp.eye(cells, k=-rows.shape[1])])
        identity, limits = sp.eye(count + cells), np.r_[np.ones(count), np.full(cells, radius)]
        self._arguments = (
            sp.diags(np.r_[np.ones(count), np.zeros(cells)], format="csc"),
            np.r_[-target, np.zeros(cells)],
            sp.vstack([chain, identity, -identity], format="csc"),
            np.r_[np.zeros(cells), limits, limits],
            [clarabel.ZeroConeT(cells), clarabel.NonnegativeConeT(2 * len(limits))],
        )

    def solve(self, tolerance=1e-10):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        return np.array(clarabel.DefaultSolver(*self._arguments, settings).solve().x[: len(self.rows)])


def exhaustive_optimum(rows):
    """The least prefix discrepancy over all signs, the first being +1 by symmetry."""
    sums, peaks = rows[:1], np.abs(rows[:1]).max(axis=1)
    for row in rows[1:]:
        sums = np.concatenate([sums + row, sums - row])
        peaks = np.maximum(np.tile(peaks, 2), np.abs(sums).max(axis=1))
    return float(peaks.min())
