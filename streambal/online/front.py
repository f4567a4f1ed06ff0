"""A steering rule as a front: it keeps within its envelope, and gives way to the strata."""

import functools

from streambal.jit import inline
from streambal.online import layout as at
from streambal.online import rows
from streambal.online.policy import Policy, Step
from streambal.online.rng import Bits
from streambal.online.rows import Row
from streambal.online.simd import Pointer
from streambal.online.state import Slot


@functools.cache
def front_of(policy: Policy) -> tuple[Step, Step]:
    """The policy's `sign` and `chances`."""
    if policy.steering is None:
        return policy.sign, policy.chances
    term, propose, chance, learn = policy.steering
    pull_of = rows.summing(term)

    @inline
    def sign(state: Pointer, slot: Slot, row: Row, square: float, bits: Bits, forced: float) -> float:
        _, own, front = slot
        step = forced
        if step == 0.0:
            pull = pull_of(row, front)
            step = propose(state, own, square, pull, bits)
            learn(state, own, pull)
        if rows.peak_after(row, step, front) > state[at.ENVELOPE]:
            return 0.0
        rows.add(row, step, front)
        return step

    @inline
    def chances(state: Pointer, slot: Slot, row: Row, square: float, forced: float) -> tuple[float, float]:
        _, own, front = slot
        up = chance(state, own, square, pull_of(row, front)) if forced == 0.0 else 0.5 + 0.5 * forced
        return (
            up * (rows.peak_after(row, 1.0, front) <= state[at.ENVELOPE]),
            (1.0 - up) * (rows.peak_after(row, -1.0, front) <= state[at.ENVELOPE]),
        )

    return sign, chances


Gaps = tuple[Pointer, bool]  # for each slot, the sum of its front's signs in the item's stratum; and whether it has one


@inline
def forced_sign(gaps: Gaps, slot: int) -> float:
    """The sign that the item's stratum needs, or 0 if either will do."""
    gap: float = gaps[0][slot] if gaps[1] else 0.0
    return (gap <= -at.STRATUM_GAP) - 1.0 * (gap >= at.STRATUM_GAP)
