"""Estimating each arm's effect in a way that is valid under the design, and keeps what it gained."""

import os
from typing import Any

import numpy as np
from scipy import special

from streambal.analysis.outcomes import joined_outcomes, own_outcomes
from streambal.analysis.regression import adjusted_difference, orthonormal_covariates
from streambal.analysis.results import Analysis, Effect
from streambal.analysis.run import Run, load_run
from streambal.analysis.shares import UNSEEN_ARMS
from streambal.arrays import Floats, Ints
from streambal.config import Settings, validated
from streambal.engine.records.fields import read_manifest
from streambal.errors import ConfigError, InputError, shown, suggestion
from streambal.features.names import folded
from streambal.online.rng import derive, resolve_seed

_LEAST_EXPECTED = 5  # units of a level in the smaller arm, for the level to get a slope
_SUSPECT_DEVIATIONS = 6


def analyze(
    assignments: Any,
    outcome: str,
    *,
    outcomes: Any = None,
    control: str | None = None,
    level: float = 0.95,
    replays: int = 999,
    **settings: Any,
) -> Analysis:
    """Estimate each arm's effect on an outcome.

    Args:
        assignments: A run's output in its original order: a path, a data frame, or dicts.
        outcome: The outcome's column, in `assignments` or in `outcomes`.
        outcomes: Another table, joined by the `id` setting. A unit that it lacks has a missing outcome.
        control: The arm to compare with; by default "control", or else the first.
        level: Coverage of the intervals.
        replays: Replays of the design in the randomisation test; 0 leaves the test out.
        settings: The run's design (columns, arms, policy, id, …), where no manifest lies beside the file.
            `seed` seeds only the replays.
    """
    recorded = read_manifest(os.fspath(assignments)).settings if isinstance(assignments, str | os.PathLike) else {}
    return analyze_with(
        validated(Settings, recorded | settings), assignments, outcome, outcomes, control, level, replays
    )


def analyze_with(
    settings: Settings, assignments: Any, outcome: str, outcomes: Any, control: str | None, level: float, replays: int
) -> Analysis:
    if not settings.is_randomised:
        raise ConfigError(
            f"this run used {settings.method}, which is not a randomised design: its arms follow from the "
            "covariates, so "
            "units had no known probability of each. Use walk, barrier, stationary, triple or random, or sampled blocks"
        )
    if not 0 < level < 1 or replays < 0:
        raise ConfigError("level must be between 0 and 1, and replays zero or more")
    if folded(outcome) in map(folded, settings.columns) and outcomes is None:
        raise ConfigError(
            f"outcome: {shown(outcome)} is one of the balanced columns, so it was known before assignment"
        )
    if outcomes is not None and not settings.id:
        raise ConfigError("id: name the column that joins outcomes to assignments with --id")
    run = load_run(assignments, settings, outcome if outcomes is None else None)
    if not (run.has_chances or settings.policy):
        raise ConfigError("policy: nothing here shows that the run was a randomised design; give its own --policy")
    if not run.by_design.any():
        raise ConfigError("no unit has a recorded probability, so this run was not a randomised design")
    observed, unmatched = (
        (own_outcomes(run, outcome, settings), 0)
        if outcomes is None
        else joined_outcomes(run, outcomes, outcome, settings)
    )
    result = estimate(run, settings, observed, outcome, control, level, replays)
    if unmatched:
        result.notes.append(f"Outcomes that match no assigned id: {unmatched:,}.")
    return result


def estimate(
    run: Run, settings: Settings, observed: Floats, outcome: str, control: str | None, level: float, replays: int
) -> Analysis:
    control = str(control) if control is not None else "control" if "control" in run.names else run.names[0]
    if control not in run.names:
        raise ConfigError(f"control: {shown(control)} is not one of the arms{suggestion(control, run.names)}")
    chances = run.chances()
    _refuse_wrong_shares(run, chances)
    base, notes = run.names.index(control), _notes(run, observed)
    contrasts = []
    for arm, name in enumerate(run.names):
        if arm != base and name != UNSEEN_ARMS:
            units = np.flatnonzero(run.by_design & ~np.isnan(observed) & (chances[:, arm] > 0) & (chances[:, base] > 0))
            if min(np.count_nonzero(run.arms[units] == side) for side in (arm, base)) >= 2:
                contrasts.append(_Contrast(run, observed, chances, units, arm, base))
            else:
                notes.append(f"Arm {shown(name)} has too few outcomes, in phases shared with the control, to compare.")
    if not contrasts:
        raise InputError("no arm can be compared: each side needs at least two outcomes in a shared phase")

    seed, as_extreme = resolve_seed(settings.seed), np.zeros(len(contrasts))
    actual = np.array([contrast.statistic(run.arms) for contrast in contrasts])
    for replay in range(replays):
        arms = run.replay(settings, derive(seed, replay))
        as_extreme += np.array([contrast.statistic(arms) for contrast in contrasts]) >= actual * (1 - 1e-9)
    p_values = ((1 + as_extreme) / (1 + replays)).tolist() if replays else [None] * len(contrasts)
    effects = [contrast.effect(level, p_value) for contrast, p_value in zip(contrasts, p_values, strict=True)]
    notes += [
        f"Arm {shown(e.arm)} has few units for its covariates; its model has {e.model}."
        for e in effects
        if e.model != "separate slopes"
    ]
    return Analysis(outcome, control, level, replays, _by_arm(run, observed), effects, notes)


class _Contrast:
    def __init__(self, run: Run, observed: Floats, chances: Floats, units: Ints, arm: int, base: int) -> None:
        self._run, self._units, self._arm, self._base = run, units, arm, base
        self._outcome, self._chances = observed[units], chances[units][:, [arm, base]]
        features = np.nan_to_num(run.features[units])  # a missing number has an indicator of its own
        expected = np.minimum(*((side.T @ self._chances).min(axis=1) for side in (features == 1, features == 0)))
        is_rare_level = np.isin(features, (0, 1)).all(axis=0) & (expected < _LEAST_EXPECTED)
        phases = run.phases[units, np.newaxis] == np.unique(run.phases[units])
        strata = run.strata[units] if len(run.strata) else np.zeros(len(units), dtype=np.int64)
        large = np.flatnonzero(np.bincount(strata, self._chances.min(axis=1)) >= _LEAST_EXPECTED)[:100]
        terms = [features[:, ~is_rare_level], phases, strata[:, np.newaxis] == large]
        self._covariates = orthonormal_covariates(np.hstack(terms))
        # With no effect anywhere these residuals are the same under every assignment, as the test needs.
        self._residuals = self._outcome - self._outcome.mean()
        if self._covariates.shape[1] < len(units) / 2:
            self._residuals -= self._covariates @ (self._covariates.T @ self._residuals) / len(units)
        self._residuals[np.abs(self._residuals) < 1e-12 * np.abs(self._outcome).max()] = 0.0

    def _signed_weights(self, arms: Ints) -> Floats:
        given = arms[self._units]
        weights: Floats = (given == self._arm) / self._chances[:, 0] - (given == self._base) / self._chances[:, 1]
        return weights

    def statistic(self, arms: Ints) -> float:
        return abs(float(self._signed_weights(arms) @ self._residuals))

    def effect(self, level: float, p_value: float | None) -> Effect:
        weights = self._signed_weights(self._run.arms)
        either = weights != 0
        fit = adjusted_difference(
            self._outcome[either], self._covariates[either], weights[either] > 0, np.abs(weights[either])
        )
        reach = float(special.stdtrit(fit.degrees_of_freedom, (1 + level) / 2)) * fit.standard_error
        ipw = float(weights @ self._outcome) / len(weights)
        interval = fit.estimate - reach, fit.estimate + reach
        return Effect(
            self._run.names[self._arm],
            len(weights),
            ipw,
            fit.estimate,
            fit.standard_error,
            *interval,
            fit.model,
            p_value,
        )


def _refuse_wrong_shares(run: Run, chances: Floats) -> None:
    counts, shares = np.bincount(run.arms[run.by_design], minlength=len(run.names)), chances[run.by_design]
    off = np.abs(counts - shares.sum(axis=0)) > _SUSPECT_DEVIATIONS * np.sqrt((shares * (1 - shares)).sum(axis=0)) + 3
    for arm in np.flatnonzero(off).tolist():
        raise InputError(
            f"arm {shown(run.names[arm])} has {counts[arm]:,} units where its share gives about "
            f"{shares[:, arm].sum():,.0f}; "
            "give the run's own --arms, and its whole output"
        )


def _by_arm(run: Run, observed: Floats) -> dict[str, dict[str, Any]]:
    table = {}
    for arm, name in enumerate(run.names):
        own = observed[(run.arms == arm) & run.by_design]
        known = own[~np.isnan(own)]
        table[name] = {
            "units": len(own),
            "missing": len(own) - len(known),
            "mean": float(known.mean()) if len(known) else None,
        }
    table.pop(UNSEEN_ARMS, None)
    return table


def _notes(run: Run, observed: Floats) -> list[str]:
    notes = []
    if outside := np.count_nonzero(~run.by_design):
        notes.append(f"Left out, because the design gave them no probability: {outside:,} units.")
    if missing := np.count_nonzero(np.isnan(observed) & run.by_design):
        notes.append(
            f"Left out, with no outcome: {missing:,} units. This is valid only if the arm does not affect who has one."
        )
    return notes
