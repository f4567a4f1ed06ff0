"""One arm against the control, on one outcome: the estimate, and its intervals."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from streambal.analysis.outcomes import Outcome
from streambal.analysis.regression import Covariates, adjusted_means
from streambal.analysis.results import Interval
from streambal.analysis.run import Run
from streambal.arrays import Flags

# Cochran's rule for a mean, 25·skewness² units, put as the skewness of the estimate itself.
_MOST_SKEWNESS = 0.2
_LEAST_EFFECTIVE_UNITS = 10


class Looks(NamedTuple):
    """For an interval that holds at every look: the units so far, as a part of those planned."""

    part: float
    alpha: float  # at which it is tuned to be narrowest

    @property
    def information(self) -> float:
        return self.part * (-2 * math.log(self.alpha) + math.log(1 - 2 * math.log(self.alpha)))

    def deviations(self, alpha: float) -> float:
        """Robbins's normal mixture boundary."""
        mixed = self.information
        return math.sqrt(2 * (mixed + 1) / mixed * math.log(math.sqrt(mixed + 1) / alpha))

    def p_value(self, deviations: float) -> float:
        mixed = self.information
        return min(1.0, math.sqrt(mixed + 1) * math.exp(-(deviations**2) * mixed / (2 * (mixed + 1))))


def comparable(run: Run, outcome: Outcome, arm: int, base: int, among: Flags | None = None) -> Flags | None:
    """The units that had a chance of both arms and have the outcome. None if either arm has under two."""
    members = run.by_design & outcome.is_known & (run.chances(arm) > 0) & (run.chances(base) > 0)
    members &= True if among is None else among
    sides = [members & (run.arms == side) for side in (arm, base)]
    has_denominators = all(outcome.values[side, 1:].sum(axis=0).all() for side in sides)
    return members if min(map(np.count_nonzero, sides)) >= 2 and has_denominators else None


class Comparison:
    def __init__(self, run: Run, outcome: Outcome, arm: int, base: int, members: Flags) -> None:
        self.outcome, self.arm, self.base, self.members = outcome.name, arm, base, members
        chances, values = (run.chances(arm), run.chances(base)), np.nan_to_num(outcome.values)
        weights = np.zeros(len(members))
        for side, chance, sign in zip((arm, base), chances, (1, -1), strict=True):
            own = members & (run.arms == side)
            weights[own] = sign / chance[own]
        covariates = Covariates(run, members, np.minimum(*chances))
        fit = adjusted_means(values, covariates, weights)
        self.units, self.model = covariates.count, fit.model

        totals = np.array([np.maximum(sign * weights, 0) @ values for sign in (1, -1)])
        gradient, levels, linear = np.eye(2), fit.means[:, 0], values[:, 0]
        self.ipw = float(totals[0, 0] - totals[1, 0]) / self.units
        if values.shape[1] == 2:  # a ratio, by the delta method
            levels, pooled = fit.means[:, 0] / fit.means[:, 1], values[members].mean(axis=0)
            gradient = np.array([[1, -levels[0], 0, 0], [0, 0, 1, -levels[1]]]) / fit.means[:, 1:]
            linear = (values[:, 0] - pooled[0] / pooled[1] * values[:, 1]) / pooled[1]
            self.ipw = float(totals[0, 0] / totals[0, 1] - totals[1, 0] / totals[1, 1])
        parts = gradient @ fit.covariances @ gradient.T
        self.level, self.control_level = levels.tolist()
        self.estimate, self._covariance = self.level - self.control_level, parts.sum(axis=0)
        variances = np.maximum(parts[:, 0, 0] + parts[:, 1, 1] - 2 * parts[:, 0, 1], 0.0)
        self.standard_error = self._spread = math.sqrt(variances.sum())
        # Welch–Satterthwaite, over the two arms' parts of the variance
        self._freedom = 1 / ((variances / variances.sum()) ** 2 / fit.freedoms).sum() if variances.any() else 1.0

        self.residuals = covariates.residuals(linear)
        sizes = [float(own.sum() ** 2 / (own**2).sum()) for own in (weights[weights > 0], weights[weights < 0])]
        self.coin_variance = sum(
            linear[own].var(ddof=1) / size for own, size in zip((weights > 0, weights < 0), sizes, strict=True)
        )
        self.is_thin = self._widen_if_thin(sizes)

    def _widen_if_thin(self, sizes: list[float]) -> bool:
        """A small arm that missed the rare or large values understates its own spread. All units together show it."""
        scaled = self.residuals[self.members] / (np.abs(self.residuals).max() or 1.0)
        if not scaled.any():
            return False
        squares = scaled * scaled
        skewness = (squares @ scaled / self.units) / squares.mean() ** 1.5
        own_skewness = skewness * (sizes[0] ** -2 - sizes[1] ** -2) / (1 / sizes[0] + 1 / sizes[1]) ** 1.5
        effective_units = squares.sum() ** 2 / (squares @ squares)
        if abs(own_skewness) <= _MOST_SKEWNESS and effective_units >= _LEAST_EFFECTIVE_UNITS:
            return False
        pooled = (self.residuals @ self.residuals) / self.units / np.array(sizes)
        extra = np.maximum(pooled - np.diag(self._covariance), 0.0)
        self._covariance, self._spread = self._covariance + np.diag(extra), math.sqrt(self._spread**2 + extra.sum())
        return True

    @property
    def lift(self) -> float | None:
        return self.level / self.control_level - 1 if self.control_level > 0 else None

    def interval(self, alpha: float, looks: Looks | None) -> Interval:
        tail = float(special.ndtr(-looks.deviations(alpha))) if looks else alpha / 2
        critical = -float(special.stdtrit(self._freedom, tail))
        reach = critical * self._spread
        return Interval(self.estimate - reach, self.estimate + reach, *self._lift_interval(critical))

    def _lift_interval(self, critical: float) -> tuple[float | None, float | None]:
        """Fieller's. There is none unless the control's level is clearly above zero."""
        if self.control_level <= 0:
            return None, None
        ratio, widened = self.level / self.control_level, critical**2 * self._covariance / self.control_level**2
        a, b, c = 1 - widened[1, 1], ratio - widened[0, 1], ratio**2 - widened[0, 0]
        if a <= 0:
            return None, None
        root = math.sqrt(max(b * b - a * c, 0.0))
        return float((b - root) / a - 1), float((b + root) / a - 1)

    def p_value_at_any_look(self, looks: Looks) -> float:
        if not self._spread:
            return 1.0 if self.estimate == 0 else 0.0
        tail = float(special.stdtr(self._freedom, -abs(self.estimate) / self._spread))
        return looks.p_value(min(-float(special.ndtri(tail)), 38.0))
