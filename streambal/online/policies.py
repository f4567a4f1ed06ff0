"""One item's arm under each policy: a front rule, and the triple walk for what the front declines."""

import math

import numpy as np

from streambal.jit import inline
from streambal.online import layout as at
from streambal.online import rng, rows, simd, transition, triple
from streambal.online.arms import BITS
from streambal.online.rng import Bits
from streambal.online.rows import Row
from streambal.online.simd import Pointer
from streambal.online.slab import DIM, STRIDE, VECTORS_AT

# Counters for an item's further draws; slot 0 uses the item's own draw, and the others their index.
_BACKSTOP, _FRONT_NOISE, _WALKER_NOISE, _ROUNDING, _TIE = range(1 << 40, 6 << 40, 1 << 40)


@inline
def key_of(state: Pointer) -> Bits:
    return np.uint64(state[at.KEY_HIGH]) << np.uint64(32) | np.uint64(state[at.KEY_LOW])


@inline
def vector_at(state: Pointer, index: int) -> Pointer:
    return simd.shift(state, int(state[VECTORS_AT]) + index * int(state[STRIDE]))


@inline
def walk_sign(square: float, along: float, precision: float, bits: Bits) -> float:
    """The paper's rule with 1/σ² = precision, except that a zero step goes toward the origin."""
    if along == 0.0:
        return rng.fair_sign(bits)
    away = transition.outward(0.5 * square * precision, abs(along) * precision, rng.uniform(bits))
    return away * math.copysign(1.0, along)


@inline
def precision_of(nonzero: float, sum_squares: float, randomness: float) -> float:
    """1/σ², for σ = randomness × the RMS norm of the earlier items."""
    return nonzero / (randomness * randomness * sum_squares)


@inline
def _walk_front(state: Pointer, front: Pointer, row: Row, square: float, bits: Bits) -> float:
    precision = precision_of(state[at.NONZERO], state[at.SUM_SQUARES], state[at.RANDOMNESS])
    sign = walk_sign(square, rows.dot(row, front), precision, bits)
    if rows.peak_after(row, sign, front) > state[at.ENVELOPE]:
        return 0.0
    rows.add(row, sign, front)
    return sign


@inline
def _stationary_front(state: Pointer, slot: Pointer, front: Pointer, row: Row, square: float, bits: Bits) -> float:
    variance, dim, known = state[at.MAX_SQUARE], int(state[DIM]), int(slot[at.FRONT_DIM])
    if variance > slot[at.FRONT_VARIANCE] or dim > known:
        # Independent noise takes N(0, old) to N(0, new).
        noise = rng.draw(bits, _FRONT_NOISE)
        for j in range(dim):
            missing = variance - slot[at.FRONT_VARIANCE] * (j < known)
            front[j] += math.sqrt(missing) * rng.normal(rng.draw(noise, j))
        slot[at.FRONT_VARIANCE], slot[at.FRONT_DIM] = variance, dim
    along = rows.dot(row, front)
    away = transition.stationary_step(0.5 * square / variance, abs(along) / variance, rng.uniform(bits))
    sign = away * (math.copysign(1.0, along) if along != 0.0 else rng.fair_sign(bits))
    rows.add(row, sign, front)
    return sign


@inline
def _backstop(state: Pointer, slot: Pointer, walkers: Pointer, row: Row, square: float, bits: Bits) -> float:
    stride, dim, known = int(state[STRIDE]), int(state[DIM]), int(slot[at.WALKER_DIM])
    # σ only has to cover the items that reach these walkers.
    variance = max(slot[at.WALKER_VARIANCE], triple.SPREAD**2 * square)
    noise = rng.draw(bits, _WALKER_NOISE)
    if variance > slot[at.WALKER_VARIANCE]:
        triple.add_noise(walkers, stride, 0, known, variance - slot[at.WALKER_VARIANCE], noise)
    triple.add_noise(walkers, stride, known, dim, variance, noise)
    slot[at.WALKER_VARIANCE], slot[at.WALKER_DIM] = variance, dim
    return triple.step(walkers, stride, variance, row, square, rng.uniform(rng.draw(bits, _BACKSTOP)))


@inline
def _descend(state: Pointer, row: Row, square: float, item: Bits) -> tuple[int, bool]:
    """The arm that the tree's fair walks lead to, and whether any of them used its backstop."""
    policy, node, declined = int(state[at.POLICY]), int(state[at.ROOT]), False
    while node >= 0:
        split = simd.shift(state, int(state[at.NODES_AT]) + node * at.NODE_SIZE)
        lowest = int(split[at.LOWEST_BIT])
        # Round the share at random, then clear its bits from the lowest up. Each fair sign keeps the
        # mean, so it ends at 2^BITS with exactly the share's probability, and otherwise at 0.
        level = int(split[at.SHARE] * (1 << BITS))
        level += rng.uniform(rng.draw(item, _ROUNDING + node)) < split[at.SHARE] * (1 << BITS) - level
        while level & ((1 << BITS) - 1):
            bit = simd.count_bits((level & -level) - 1)
            index = int(split[at.FIRST_SLOT]) + bit - lowest
            bits = rng.draw(item, index) if index else item
            slot = simd.shift(state, int(state[at.SLOTS_AT]) + index * at.SLOT_SIZE)
            front = vector_at(state, index * at.SLOT_SIZE)
            sign = 0.0
            if square == 0.0:
                sign = rng.fair_sign(bits)
            elif policy == at.WALK:
                sign = _walk_front(state, front, row, square, bits)
            elif policy == at.STATIONARY:
                sign = _stationary_front(state, slot, front, row, square, bits)
            if sign == 0.0:
                sign = _backstop(state, slot, simd.shift(front, int(state[STRIDE])), row, square, bits)
                declined = True
            level += int(sign) << bit
        node = int(split[at.LEFT] if level else split[at.RIGHT])
    return ~node, declined


@inline
def weighted_coin(shares: Pointer, arms: int, u: float) -> int:
    chosen = 0
    for arm in range(arms):  # with no branch, since none could be predicted
        chosen = max(chosen, arm * ((u >= 0.0) & (shares[arm] > 0.0)))
        u -= shares[arm]
    return chosen


@inline
def _greedy_front(state: Pointer, row: Row, square: float, item: Bits) -> int:
    """The arm that leaves the least squared imbalance, or −1 if that would leave the envelope."""
    arms, first = int(state[at.ARMS]), int(state[at.SLOTS]) * at.SLOT_SIZE
    shares, counts = simd.shift(state, int(state[at.SHARES_AT])), simd.shift(state, at.COUNTS_AT)
    best, least = -1, (math.inf, 0.0, 0.0)
    for arm in range(arms):
        if shares[arm] > 0.0:
            # Σ‖I_k‖² grows by 2(⟨v, I_arm⟩ − share·‖v‖²) plus a constant. Zero vectors go by count.
            cost = rows.dot(row, vector_at(state, first + arm)) - shares[arm] * square
            behind = (counts[arm] + 0.5) / shares[arm] if square == 0.0 else 0.0
            rank = (cost, behind, rng.uniform(rng.draw(item, _TIE + arm)))
            if rank < least:
                best, least = arm, rank
    for arm in range(arms):
        # Imbalance is half a signed sum, and so is its envelope.
        if rows.peak_after(row, (arm == best) - shares[arm], vector_at(state, first + arm)) > state[at.ENVELOPE] / 2:
            return -1
    for arm in range(arms):
        rows.add(row, (arm == best) - shares[arm], vector_at(state, first + arm))
    counts[best] += square == 0.0
    return best


@inline
def choose_arm(state: Pointer, row: Row, square: float) -> int:
    """Assign one item whose squared norm is zero or within the walk's band."""
    item = rng.draw(key_of(state), int(state[at.ITEMS]))
    state[at.ITEMS] += 1.0
    policy = int(state[at.POLICY])
    if square > state[at.MAX_SQUARE]:
        if state[at.NONZERO] >= at.OUTLIER_AFTER and square > at.OUTLIER_RATIO**2 * state[at.MAX_SQUARE]:
            state[at.OUTLIERS] += 1.0
        state[at.MAX_SQUARE] = square
        state[at.ENVELOPE] = at.ENVELOPE_NORMS * max(1.0, state[at.RANDOMNESS]) * math.sqrt(square)
    arm = -1
    if policy == at.RANDOM:
        arm = weighted_coin(simd.shift(state, int(state[at.SHARES_AT])), int(state[at.ARMS]), rng.uniform(item))
    elif policy == at.GREEDY:
        arm = _greedy_front(state, row, square, item)
    if arm < 0:
        arm, declined = _descend(state, row, square, item)
        state[at.DECLINED] += declined
    state[at.NONZERO] += square > 0.0
    state[at.SUM_SQUARES] += square
    return arm
