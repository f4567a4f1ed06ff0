"""The state of one policy over one set of arms, and the bound that it is proved to keep."""

import math
from typing import Any, NamedTuple

import numpy as np

from streambal import codec, limits
from streambal.arrays import Floats, Ints, is_sparse
from streambal.errors import ConfigError, StateError
from streambal.online import layout as at
from streambal.online import rows, triple
from streambal.online.arms import BITS, ArmTree
from streambal.online.buffer import StateBuffer, padded
from streambal.online.kernels import kernels_of
from streambal.online.ledger import Ledger
from streambal.online.policy import Extent, Policy

NO_STRATA: Ints = np.zeros(0, dtype=np.int64)
_SLOTS_UNTHINNED = 64


class Rule(NamedTuple):
    """A policy with the value of its parameter."""

    policy: Policy
    value: float = 1.0
    stratified: bool = False
    measured: bool = True  # whether to keep track of its predictability


class Walk:
    def __init__(self, dim: int, shares: Floats, rule: Rule, key: int) -> None:
        self._policy = policy = rule.policy
        self._tree, self.kernels = ArmTree(shares), kernels_of(policy)
        nodes: list[float] = []
        slots = 0
        for split in self._tree.splits if policy.front_bound else ():
            nodes += [split.share, split.left, split.right, split.lowest_bit, slots, 0.0]
            slots += BITS - split.lowest_bit
        arms = len(shares)
        vectors = slots * at.SLOT_SIZE + arms * policy.has_arm_vectors
        _require_room(vectors + 2 * arms, dim)
        self._slots_at = at.COUNTS_AT + arms
        self._own_at = self._slots_at + slots * at.SLOT_SIZE
        self._shares_at = self._own_at + slots * policy.own_scalars
        nodes_at = self._shares_at + arms
        self.buffer = StateBuffer(nodes_at + len(nodes), vectors, dim)
        self.gaps: Floats = np.zeros((0, slots))  # by stratum
        scalars = self.buffer.scalars
        scalars[at.ARMS], scalars[at.ROOT], scalars[at.SLOTS] = arms, self._tree.root, slots
        scalars[at.SETTING : at.REACH + 1] = policy.tune(rule.value, rule.stratified)
        scalars[at.KEY_HIGH : at.KEY_LOW + 1] = divmod(key, 1 << 32)
        scalars[at.SLOTS_AT : at.NODES_AT + 1] = self._slots_at, self._own_at, self._shares_at, nodes_at
        # A guess looks at every slot, where an assignment looks at few.
        scalars[at.THINNING] = (1 << (slots // _SLOTS_UNTHINNED).bit_length()) * rule.measured
        scalars[self._shares_at :] = [*shares, *nodes]
        self._is_pair = shares.tolist() == [0.5, 0.5] and not rule.stratified

    def assign(self, items: Any, ledger: Ledger, arms: Ints, strata: Ints = NO_STRATA) -> int:
        """Fill `arms` and the ledger up to the first row outside the band, and return how many were done."""
        if len(strata):
            self.fit_strata(int(strata.max()) + 1)
        run = self.kernels.assign_pairs if self._is_pair and not is_sparse(items) else self.kernels.assign_rows
        form = rows.kernel_form(items)
        return int(run(self.buffer.data, ledger.buffer.data, form, arms, 0, len(arms), strata, self.gaps))

    def widen(self, dim: int) -> None:
        _require_room(len(self.buffer.vectors), dim)
        self.buffer = self.buffer.widened(dim)

    def fit_strata(self, count: int) -> None:
        if count > len(self.gaps):
            self.gaps = np.pad(self.gaps, ((0, 2 * count - len(self.gaps)), (0, 0)))

    def counter(self, index: int) -> int:
        return int(self.buffer.scalars[index])

    def guesses(self) -> Floats:
        """The weighted number of arms that would have been guessed, and of arms in all."""
        return self.buffer.scalars[at.GUESSED : at.GUESSES + 1]

    def bound(self, failure_chance: float) -> float:
        """A bound on every arm's imbalance at all times, wrong with at most `failure_chance`."""
        scalars, front_bound = self.buffer.scalars, self._policy.front_bound
        items, declined, longest = scalars[at.ITEMS], scalars[at.DECLINED], math.sqrt(scalars[at.MAX_SQUARE])
        if not (items and scalars[at.SLOTS] and front_bound):
            return 0.0

        def deviations(steps: float) -> float:
            # A union over times (Σ 1/t(t+1) = 1), signs, dimensions, and each slot's front, walkers and rounding.
            events = 2 * self.buffer.vectors.shape[1] * 3 * scalars[at.SLOTS] * steps * (steps + 1)
            return math.sqrt(2 * math.log(events / failure_chance)) if steps else 0.0

        # The front's draws alone decide what reaches the backstop, so its term counts only those items.
        spread = math.sqrt(self._slots()[:, at.WALKER_VARIANCE].max())
        walkers = spread * min(3 * deviations(declined), declined / triple.SPREAD)
        rounding = 2.0**-BITS * longest * math.sqrt(items) / 2 * deviations(items)  # Hoeffding
        front = front_bound(Extent(scalars[at.ENVELOPE], longest, deviations(items)))
        by_arm, by_slot = (front, 0.0) if self._policy.choose else (0.0, front)
        return float(by_arm + self._tree.worst_arm_error(by_slot + walkers, rounding))

    def save(self) -> codec.Tree:
        scalars = self.buffer.scalars
        strata = int(np.flatnonzero(self.gaps.any(axis=1)).max(initial=-1)) + 1 if len(self.gaps) else 0
        return {
            "scalars": scalars[at.ITEMS : self._own_at],
            "vectors": self.buffer.vectors,
            "guesses": self.guesses().tolist(),
            "own": scalars[self._own_at : self._shares_at].tolist(),
            "gaps": self.gaps[:strata] if strata else None,
        }

    def restore(self, saved: codec.Tree) -> None:
        scalars = self.buffer.scalars
        codec.fill(scalars[at.ITEMS : self._own_at], saved["scalars"])
        codec.fill(self.buffer.vectors, saved["vectors"])
        codec.fill(self.guesses(), saved.get("guesses", [0, 0]))
        codec.fill(scalars[self._own_at : self._shares_at], saved.get("own", []))
        if saved.get("gaps") is not None:
            self.fit_strata(len(saved["gaps"]))
            codec.fill(self.gaps[: len(saved["gaps"])], saved["gaps"])
        seeded_dims = self._slots()[:, [at.FRONT_DIM, at.WALKER_DIM]]
        if np.min(saved["scalars"]) < 0 or (seeded_dims > self.buffer.vectors.shape[1]).any():
            raise StateError("the state is damaged: a counter is out of range")

    def _slots(self) -> Floats:
        return self.buffer.scalars[self._slots_at : self._own_at].reshape(-1, at.SLOT_SIZE)


def _require_room(vectors: int, dim: int) -> None:
    if vectors * padded(dim) > limits.STATE_FLOATS:
        raise ConfigError(
            f"these arms at {dim} dimensions need {vectors * padded(dim) >> 17} MiB of state, over the limit "
            f"of {limits.STATE_FLOATS >> 17} MiB; use fewer dimensions or fewer arms"
        )
