"""`refine`: the best coloring that partial coloring and search can find for a given effort."""

from typing import Any

import numpy as np

from streambal.errors import InputError
from streambal.offline import beam
from streambal.offline.coloring import Coloring, checked_rows, checked_vector, generator, measured, require
from streambal.offline.prefix import PrefixConstants, Rounds

_QUICK_ROUND = PrefixConstants(iterations=30)
_THOROUGH = PrefixConstants()
_WIDTH = 64
_WIDEST = 1024
_SHORT_BLOCK_WORK = 1 << 15


def refine(
    rows: Any, *, seed: int | None = None, carried: Any = None, online: Any = None, share: float = 0.5, effort: int = 1
) -> Coloring:
    """Signs that keep every prefix of carried + Σ (sign − (2·share − 1)) · row small.

    Args:
        carried: The signed sum that earlier blocks left.
        online: Signs already given to these rows. The result is never worse than they are.
        share: The part of the total that the +1 side should get.
        effort: 0 is beam search alone. 1 also tries a round of partial coloring before the search.
            2 and 3 also try partial coloring to the end, and widen the beam four times each.
    """
    matrix = checked_rows(rows)
    count, dim = matrix.shape
    offset = checked_vector(carried, dim, "carried")
    require(0 < share < 1, "share must be between 0 and 1")
    require(effort in (0, 1, 2, 3), "effort must be 0, 1, 2 or 3")
    random, centre = generator(seed), 2 * share - 1
    start = np.full(count, centre)
    # Short blocks get a wider beam for the same work.
    width = min(max(_WIDTH, _SHORT_BLOCK_WORK // max(1, count) // _WIDTH * _WIDTH), _WIDEST) * 4 ** max(0, effort - 1)

    candidates = {"beam": beam.search(matrix, start, start, offset, width, random)}
    if effort >= 1:
        rounds = Rounds(matrix, start, offset, _QUICK_ROUND if effort == 1 else _THOROUGH, random)
        rounds.advance()
        candidates["one round, then beam"] = rounds.finish(width)
        if effort >= 2:
            rounds.run_both_phases()
            candidates["partial coloring"] = rounds.finish(width)
    if online is not None:
        candidates["online"] = checked_vector(online, count, "online")
        if (np.abs(candidates["online"]) != 1).any():
            raise InputError("online must hold only +1 and -1")
    results = (
        measured(matrix, signs, method, fallback=method == "online", centre=centre, carried=offset)
        for method, signs in candidates.items()
    )
    return min(results, key=lambda result: result.prefix_discrepancy)
