"""Each unit's phase and each phase's shares, recovered from an output."""

import numpy as np

from streambal.arrays import Flags, Floats, Ints
from streambal.config import Settings
from streambal.errors import InputError, shown
from streambal.online.arms import shares_of

UNSEEN_ARMS = "(arms with no units)"


def recorded_design(
    settings: Settings, labels: list[str], given: Ints, chances: Floats | None, phases: Ints
) -> tuple[list[str], Ints, dict[int, Floats], Flags]:
    """The arms' names, each unit's arm, each phase's shares, and which units the design assigned.

    `given` indexes `labels`. Recorded probabilities are believed; without them, the settings are.
    """
    planned = [settings.arms, *(phase.arms for phase in settings.phases)]
    is_recorded = chances is not None and bool(np.isfinite(chances).any())
    stated = [name for weights in planned for name in weights]
    if "arms" not in settings.model_fields_set and is_recorded:
        stated = sorted(labels)
    names = list(dict.fromkeys([*stated, *labels]))
    if len(names) > len(set(stated)) and not (is_recorded or settings.tracks_load):
        raise InputError(f"arm {shown(names[-1])} is not one of {shown(stated)}; give the run's own --arms")
    arms = np.array([names.index(label) for label in labels])[given]
    # A probability column with nothing in it means that the run was not randomised, whatever is claimed.
    has_say = chances is not None and (is_recorded or settings.is_randomised)
    by_design = np.isfinite(chances) if chances is not None and has_say else np.ones(len(arms), dtype=bool)

    shares = {}
    for phase in np.unique(phases).tolist():
        members = (phases == phase) & by_design
        # Workers that joined along the way are taken to have a weight of 1.
        weights = {name: planned[min(phase, len(planned) - 1)].get(name, float(settings.tracks_load)) for name in names}
        shares[phase] = plan = shares_of(weights if any(weights.values()) else dict.fromkeys(names, 1.0))
        if chances is not None and is_recorded and not np.allclose(plan[arms[members]], own := chances[members]):
            shares[phase] = found = np.zeros(len(names))
            found[arms[members]] = own
            if not np.allclose(found[arms[members]], own) or found.sum() > 1 + 1e-6 or own.min() <= 0:
                raise InputError(f"the probabilities recorded in phase {phase} are not those of one set of shares")
    if any(vector.sum() < 1 - 1e-6 for vector in shares.values()):
        names.append(UNSEEN_ARMS)
        shares = {phase: np.append(vector, max(0.0, round(1 - vector.sum(), 9))) for phase, vector in shares.items()}
    return names, arms, shares, by_design
