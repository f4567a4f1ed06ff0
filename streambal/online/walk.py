"""The state of one policy over one set of arms, and the bound that it is proved to keep."""

import math
from typing import Any

import numpy as np

from streambal import codec, limits
from streambal.arrays import Floats, Ints, is_sparse
from streambal.errors import ConfigError, StateError
from streambal.online import kernels, rows, triple
from streambal.online import layout as at
from streambal.online.arms import BITS, ArmTree
from streambal.online.ledger import Ledger
from streambal.online.slab import Slab, padded

FAILURE_CHANCE = 0.01


class Walk:
    def __init__(self, dim: int, shares: Floats, policy: str, randomness: float, key: int) -> None:
        self._policy = at.POLICIES.index(policy)
        self._tree = ArmTree(shares)
        nodes: list[float] = []
        slots = 0
        if self._policy != at.RANDOM:
            for split in self._tree.splits:
                nodes += [split.share, split.left, split.right, split.lowest_bit, slots]
                slots += BITS - split.lowest_bit
        arms = len(shares)
        vectors = slots * at.SLOT_SIZE + arms * (self._policy == at.GREEDY)
        _require_room(vectors + 2 * arms, dim)
        slots_at = at.COUNTS_AT + arms
        self._shares_at = slots_at + slots * at.SLOT_SIZE
        nodes_at = self._shares_at + arms
        self.slab = Slab(nodes_at + len(nodes), vectors, dim)
        scalars = self.slab.scalars
        scalars[[at.POLICY, at.ARMS, at.RANDOMNESS, at.ROOT]] = (self._policy, arms, randomness, self._tree.root)
        scalars[[at.KEY_HIGH, at.KEY_LOW]] = divmod(key, 1 << 32)
        scalars[[at.SLOTS, at.SLOTS_AT, at.SHARES_AT, at.NODES_AT]] = (slots, slots_at, self._shares_at, nodes_at)
        scalars[self._shares_at :] = [*shares, *nodes]
        self._is_pair = self._policy == at.WALK and shares.tolist() == [0.5, 0.5]

    def assign(self, items: Any, ledger: Ledger, arms: Ints) -> int:
        """Fill `arms` and the ledger up to the first row outside the band, and return how many were done."""
        run = kernels.assign_pairs if self._is_pair and not is_sparse(items) else kernels.assign_rows
        return run(self.slab.data, ledger.slab.data, rows.kernel_form(items), arms, 0, len(arms))

    def widen(self, dim: int) -> None:
        _require_room(len(self.slab.vectors), dim)
        self.slab = self.slab.widened(dim)

    def counter(self, index: int) -> int:
        return int(self.slab.scalars[index])

    def bound(self, failure_chance: float) -> float:
        """A bound on every arm's imbalance at all times, wrong with at most `failure_chance`."""
        scalars = self.slab.scalars
        items, longest = float(scalars[at.ITEMS]), math.sqrt(scalars[at.MAX_SQUARE])
        # A union over times (Σ 1/t(t+1) = 1), signs, dimensions, and each slot's front, walkers and rounding.
        events = 2 * self.slab.vectors.shape[1] * 3 * scalars[at.SLOTS] * items * (items + 1)
        if events == 0:
            return 0.0
        deviations = math.sqrt(2 * math.log(events / failure_chance))
        front = {at.WALK: scalars[at.ENVELOPE], at.STATIONARY: 2 * longest * deviations}.get(self._policy, 0.0)
        walkers = 3 * triple.SPREAD * longest * deviations
        rounding = 2.0**-BITS * longest * math.sqrt(items) / 2 * deviations  # Hoeffding
        greedy_front = scalars[at.ENVELOPE] / 2 * (self._policy == at.GREEDY)
        return float(greedy_front + self._tree.worst_arm_error(front + walkers, rounding))

    def save(self) -> codec.Tree:
        return {"scalars": self.slab.scalars[at.ITEMS : self._shares_at], "vectors": self.slab.vectors}

    def restore(self, saved: codec.Tree) -> None:
        scalars = self.slab.scalars
        codec.fill(scalars[at.ITEMS : self._shares_at], saved["scalars"])
        codec.fill(self.slab.vectors, saved["vectors"])
        slots = scalars[int(scalars[at.SLOTS_AT]) : self._shares_at].reshape(-1, at.SLOT_SIZE)
        seeded_dims = slots[:, [at.FRONT_DIM, at.WALKER_DIM]]
        if np.min(saved["scalars"]) < 0 or (seeded_dims > self.slab.vectors.shape[1]).any():
            raise StateError("the state is damaged: a counter is out of range")


def _require_room(vectors: int, dim: int) -> None:
    if vectors * padded(dim) > limits.STATE_FLOATS:
        raise ConfigError(
            f"these arms at {dim} dimensions need {vectors * padded(dim) >> 17} MiB of state, over the limit "
            f"of {limits.STATE_FLOATS >> 17} MiB; use fewer dimensions or fewer arms"
        )
