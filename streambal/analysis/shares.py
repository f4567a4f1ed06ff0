"""Each unit's phase and each phase's shares, recovered from an output."""

from typing import Any

import numpy as np

from streambal.arrays import Flags, Floats, Ints
from streambal.config import Settings
from streambal.errors import InputError, shown
from streambal.features.values import text_of
from streambal.online.arms import shares_of

UNSEEN_ARMS = "(arms with no units)"


def _numbers(values: list[Any], what: str) -> Floats:
    try:
        return np.array([float(text_of(value).replace(",", ".") or "nan") for value in values])
    except ValueError as error:
        raise InputError(f"a recorded {what} is not a number: {error}") from None


def recorded_design(
    settings: Settings, labels: list[str], probabilities: list[Any], recorded_phases: list[Any]
) -> tuple[list[str], Ints, Ints, dict[int, Floats], Flags]:
    """Recorded probabilities and phases are believed; without them, the settings are."""
    planned = [settings.arms, *(phase.arms for phase in settings.phases)]
    chances = _numbers(probabilities, "probability")
    is_recorded = bool(np.isfinite(chances).any())
    stated = [name for weights in planned for name in weights]
    if "arms" not in settings.model_fields_set and is_recorded:
        stated = sorted(set(labels))
    names = list(dict.fromkeys([*stated, *labels]))
    if len(names) > len(set(stated)) and not (is_recorded or settings.tracks_load):
        raise InputError(f"arm {shown(names[-1])} is not one of {shown(stated)}; give the run's own --arms")
    index = {name: k for k, name in enumerate(names)}
    arms = np.array([index[label] for label in labels])
    scheduled = np.searchsorted([phase.start for phase in settings.phases], np.arange(len(arms)), side="right")
    phases = (
        np.nan_to_num(_numbers(recorded_phases, "phase")).astype(np.int64)
        if is_recorded and recorded_phases
        else scheduled
    )
    # A probability column with nothing in it means that the run was not randomised, whatever is claimed.
    by_design = (
        np.isfinite(chances)
        if is_recorded or (probabilities and settings.is_randomised)
        else np.ones(len(arms), dtype=bool)
    )

    shares = {}
    for phase in np.unique(phases).tolist():
        members = (phases == phase) & by_design
        # Workers that joined along the way are taken to have a weight of 1.
        weights = {name: planned[min(phase, len(planned) - 1)].get(name, float(settings.tracks_load)) for name in names}
        shares[phase] = plan = shares_of(weights if any(weights.values()) else dict.fromkeys(names, 1.0))
        if is_recorded and not np.allclose(plan[arms[members]], chances[members]):
            shares[phase] = np.zeros(len(names))
            shares[phase][arms[members]] = chances[members]
            if (
                not np.allclose(shares[phase][arms[members]], chances[members])
                or shares[phase].sum() > 1 + 1e-6
                or chances[members].min() <= 0
            ):
                raise InputError(f"the probabilities recorded in phase {phase} are not those of one set of shares")
    if any(vector.sum() < 1 - 1e-6 for vector in shares.values()):
        names.append(UNSEEN_ARMS)
        shares = {phase: np.append(vector, max(0.0, round(1 - vector.sum(), 9))) for phase, vector in shares.items()}
    return names, arms, phases, shares, by_design
