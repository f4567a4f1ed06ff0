"""Giving arms to a whole block, for any arms and weights, by coloring it at each node of the arm tree."""

from collections.abc import Callable

import numpy as np

from streambal import codec
from streambal.arrays import Flags, Floats, Ints
from streambal.config import Design
from streambal.offline import refine, sample_spencer
from streambal.offline.prefix import color_from
from streambal.online.arms import BITS, ArmTree, Split
from streambal.online.bands import Walks
from streambal.online.policies import policy_named
from streambal.online.rng import derive
from streambal.online.walk import Rule


def peak_imbalance(vectors: Floats, arms: Ints, shares: Floats, carried: Floats) -> float:
    """The block's prefix discrepancy, starting from a carried imbalance."""
    paths = (
        carried[arm] + np.cumsum(((arms == arm) - shares[arm])[:, np.newaxis] * vectors, axis=0)
        for arm in range(1 if len(shares) == 2 else len(shares))
    )
    return max(float(np.abs(path).max()) for path in paths)


class BlockColorer:
    """Serves one phase: its shares are fixed."""

    def __init__(self, design: Design, seed: int, shares: Floats) -> None:
        self._method, self._effort = design.block_method, design.block_effort
        self._seed, self._shares, self._tree = seed, shares, ArmTree(shares)
        self._flippers: dict[str, Walks] = {}
        self._blocks = 0

    def color(self, vectors: Floats, carried: Floats, online: Ints) -> Ints:
        """`carried` is each arm's imbalance so far. Refining never does worse than the `online` arms."""
        self._blocks += 1
        under = self._tree.arms_under()

        def steer(node: int, split: Split, rows: Floats) -> Flags:
            seed = derive(self._seed, "block", self._blocks, node)
            if self._method == "sample":
                return self._sample(node, split, rows, seed)
            left, right = carried[under[split.left]].sum(axis=0), carried[under[split.right]].sum(axis=0)
            signed = 2 * ((1 - split.share) * left - split.share * right)
            if self._method == "prefix":
                return color_from(rows, signed, split.share, seed) > 0
            return refine(rows, seed=seed, carried=signed, share=split.share, effort=self._effort).signs > 0

        arms = self._descend(vectors, steer)
        if self._method != "refine":
            return arms
        return min(arms, online, key=lambda choice: peak_imbalance(vectors, choice, self._shares, carried))

    def _descend(self, vectors: Floats, goes_left: Callable[[int, Split, Floats], Flags]) -> Ints:
        nodes = np.full(len(vectors), self._tree.root)
        for node, split in self._tree.top_down():
            here = np.flatnonzero(nodes == node)
            if len(here):
                nodes[here] = np.where(goes_left(node, split, vectors[here]), split.left, split.right)
        return ~nodes

    def _sample(self, node: int, split: Split, rows: Floats, seed: int) -> Flags:
        """Clear the share's bits with fair signs, as the online walk does, so that each unit keeps its chance."""
        levels: Ints = np.floor(split.share * 2**BITS + np.random.default_rng(seed).random(len(rows))).astype(np.int64)
        for bit in range(split.lowest_bit, BITS):
            members = np.flatnonzero(levels >> bit & 1)
            if len(members):
                signs = sample_spencer(rows[members], seed=seed + 1 + bit).signs.astype(np.int64)
                # The sampler bounds one block's total. An online walk over those totals bounds their sum.
                total = signs[np.newaxis] @ rows[members]
                flip = 1 - 2 * self._flipper(f"{node}/{bit}", rows.shape[1]).assign(total)
                levels[members] += flip * signs << bit
        return levels > 0

    def _flipper(self, name: str, dim: int) -> Walks:
        if name not in self._flippers:
            rule = Rule(policy_named("walk"), measured=False)
            self._flippers[name] = Walks(dim, np.full(2, 0.5), rule, derive(self._seed, "flip", name))
        self._flippers[name].widen(dim)
        return self._flippers[name]

    def save(self) -> codec.Tree:
        return {"blocks": self._blocks, "flippers": {name: walks.save() for name, walks in self._flippers.items()}}

    def restore(self, saved: codec.Tree) -> None:
        self._blocks = int(saved["blocks"])
        for name, walks in saved["flippers"].items():
            self._flipper(name, 1).restore(walks)
