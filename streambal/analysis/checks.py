"""Whether the data can be trusted. Each check compares the run with replays of its own design.

That spread is far narrower than a coin's, so the checks see losses that a chi-square test would not.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from streambal.analysis.outcomes import Outcome
from streambal.analysis.replays import Replayed
from streambal.analysis.results import Check
from streambal.analysis.run import Run
from streambal.arrays import Floats
from streambal.errors import InputError, shown

LEAST_REPLAYS = 39
_FAILS_AT = 0.003  # for each of the three kinds, so that about one sound run in 100 fails any
_REFUSES_AT, _GROSS_GAP = 1e-4, 0.1
_COIN_DEVIATIONS = 6
_LOST = "Rows may have been lost from a log or a join, or streams that were balanced apart put in one file."


def refuse_wrong_shares(run: Run) -> None:
    """Counts that not even a coin would give."""
    for arm, name in enumerate(run.names):
        count, shares = np.count_nonzero(run.arms[run.by_design] == arm), run.chances(arm)[run.by_design]
        if abs(count - shares.sum()) > _COIN_DEVIATIONS * np.sqrt(shares @ (1 - shares)) + 3:
            raise InputError(
                f"arm {shown(name)} has {count:,} units where its share gives about {shares.sum():,.0f}; "
                "give the run's own --arms, and its whole output"
            )


def checks_of(run: Run, outcomes: Sequence[Outcome], replayed: Replayed, *, may_refuse: bool) -> list[Check]:
    found, replays = replayed.imbalances[0], replayed.imbalances[1:]
    scale = np.where(replayed.largest > 0, replayed.largest, 1.0)
    spread = np.sqrt(((replays / scale) ** 2).mean(axis=0))
    # Half of the largest unit allows for totals that move in steps.
    excess = np.maximum(np.abs(found) / scale - 0.5, 0.0) / np.maximum(spread, 0.1)
    tails: Floats = 2 * special.stdtr(len(replays), -excess) * (1 if len(run.names) == 2 else len(run.names))

    def worst(columns: slice, tests: int) -> tuple[int, int, float]:
        arm, column = np.unravel_index(np.argmin(tails[:, columns]), tails[:, columns].shape)
        return int(arm), int(column), min(1.0, tests * float(tails[:, columns].min()))

    arm, _, p = worst(slice(1), 1)
    gap, usual = abs(found[arm, 0]), spread[arm, 0]
    detail = f"Arm {shown(run.names[arm])} is {gap:,.1f} units from its share; the design leaves about {usual:,.1f}."
    checks = [Check("Counts", p >= _FAILS_AT, p, detail if p >= _FAILS_AT else f"{detail} {_LOST}")]

    features = len(run.feature_names)
    arm, j, p = worst(slice(1, 1 + features), features)
    detail = "Every covariate is as well balanced as the design leaves it."
    if p < _FAILS_AT:
        feature, times = shown(run.feature_names[j]), excess[arm, 1 + j]
        detail = f"In arm {shown(run.names[arm])}, {feature} is {times:.0f} times as far off as is usual. {_LOST}"
    checks.append(Check("Covariate balance", p >= _FAILS_AT, p, detail))

    for j, outcome in enumerate(outcomes, 1 + features):
        p = worst(slice(j, j + 1), len(outcomes))[2]
        checks.append(_missing_outcomes(run, outcome, p, may_refuse))
    if run.in_two_arms:
        checks.append(
            Check(
                "One arm each",
                False,
                None,
                f"{run.in_two_arms:,} rows give an id another arm than its first, which is the one used.",
            )
        )
    return checks


def _missing_outcomes(run: Run, outcome: Outcome, p: float, may_refuse: bool) -> Check:
    is_known, title = outcome.is_known, f"Missing {outcome.name}"
    members = {name: run.by_design & (run.arms == arm) for arm, name in enumerate(run.names)}
    shares = {name: float(is_known[own].mean()) for name, own in members.items() if own.any()}
    if min(shares.values()) == 1:
        return Check(title, True, p, "Every unit has an outcome.")
    detail = " and ".join(f"{share:.1%} of {name}" for name, share in shares.items()) + " have an outcome."
    if p >= _FAILS_AT:
        return Check(title, True, p, detail)
    if may_refuse and p < _REFUSES_AT and min(shares.values()) < (1 - _GROSS_GAP) * max(shares.values()):
        raise InputError(
            f"{detail} The arm decides who has {shown(outcome.name)}, so comparing those who do would mislead. If the "
            "others did nothing, pass --absent 0; to compare them all the same, pass --absent missing"
        )
    return Check(title, False, p, f"{detail} The arm seems to affect who has one, which biases the comparison.")
