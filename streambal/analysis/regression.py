"""The regression-adjusted difference between two arms."""

from typing import NamedTuple

import numpy as np

from streambal.arrays import Flags, Floats

_UNITS_A_SLOPE = 5


class Fit(NamedTuple):
    estimate: float
    standard_error: float
    degrees_of_freedom: float
    model: str


def orthonormal_covariates(covariates: Floats) -> Floats:
    """A basis of the centred columns; constant and redundant ones drop out."""
    scaled = covariates / np.maximum(np.abs(covariates).max(axis=0, initial=0.0), np.finfo(float).tiny)
    centred = scaled - scaled.mean(axis=0)
    sizes = np.linalg.norm(centred, axis=0)
    left, values, _ = np.linalg.svd(centred[:, sizes > 1e-10] / sizes[sizes > 1e-10], full_matrices=False)
    basis: Floats = left[:, values > 1e-8] * np.sqrt(len(covariates))
    return basis


def adjusted_difference(outcome: Floats, covariates: Floats, treated: Flags, weights: Floats) -> Fit:
    """Weighted least squares with HC3 errors. `covariates` are centred on the population that the effect is for.

    Each arm gets its own slopes (Lin, 2013) if it has the units for them.
    """
    slopes, indicator = covariates.shape[1], treated[:, np.newaxis].astype(float)
    smaller = min(np.count_nonzero(treated), np.count_nonzero(~treated))
    if smaller >= _UNITS_A_SLOPE * slopes:
        model, terms = "separate slopes", [covariates * indicator, covariates * (1 - indicator)]
    elif len(outcome) >= _UNITS_A_SLOPE * slopes:
        model, terms = "shared slopes", [covariates]
    else:
        model, terms = "no covariates", []
    root = np.sqrt(weights)
    design = np.hstack([indicator, np.ones_like(indicator), *terms]) * root[:, np.newaxis]
    solver = np.linalg.pinv(design.T @ design, rtol=1e-11, hermitian=True) @ design.T
    coefficients = solver @ (root * outcome)
    leverage = np.einsum("ij,ji->i", design, solver)
    parts = np.square(solver[0] * (root * outcome - design @ coefficients) / np.maximum(1 - leverage, 1e-6))
    # Welch–Satterthwaite, over the two arms' parts of the variance
    spread = sum(parts[side].sum() ** 2 / max(1.0, np.sum(1 - leverage[side])) for side in (treated, ~treated))
    freedom = parts.sum() ** 2 / spread if spread else 1.0
    return Fit(float(coefficients[0]), float(np.sqrt(parts.sum())), float(freedom), model)
