"""Steering new units against the imbalance of those that were assigned elsewhere."""

import numpy as np

from streambal.arrays import Floats, Ints
from streambal.online.ledger import Ledger

# Catching up ends when this many units in a row cannot reduce the inherited imbalance.
_PATIENCE = 100


class CatchUp:
    def __init__(self) -> None:
        self.patience = 0

    def inherit(self, debt: Ledger, vectors: Floats, arms: Ints) -> None:
        debt.record(vectors, arms)
        self.patience = _PATIENCE

    def steer(self, debt: Ledger, vectors: Floats) -> Ints:
        """The greedy arm of each unit that can reduce the debt, and −1 for the rest."""
        shares, arms = debt.shares, np.full(len(vectors), -1)
        for row, vector in enumerate(vectors):
            along = debt.imbalance @ vector
            growth = 2 * (along - shares @ along) + vector @ vector * (1 - 2 * shares + shares @ shares)
            best = int(np.argmin(np.where(shares > 0, growth, np.inf)))
            if growth[best] < 0:
                debt.record(vectors[row : row + 1], np.array([best]))
                arms[row] = best
            self.patience = _PATIENCE if growth[best] < 0 else self.patience - 1
            if not self.patience:
                break
        return arms
