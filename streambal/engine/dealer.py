"""Dealing encoded units to arms with the online walk or with held blocks, phase by phase."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streambal import codec
from streambal.arrays import Floats, Ints
from streambal.config import ArmChange, Design
from streambal.engine.protocols import Assignment
from streambal.engine.status import Balance
from streambal.errors import ConfigError
from streambal.features.encoder import Encoder
from streambal.online.arms import named_weights, shares_of
from streambal.online.balancer import Balancer
from streambal.online.kernels import toss_coins
from streambal.online.ledger import Ledger
from streambal.online.rng import derive

if TYPE_CHECKING:
    from streambal.engine.blocks import BlockColorer

# Catching up ends when this many units in a row cannot reduce the inherited imbalance.
_CATCH_UP_PATIENCE = 100


class Dealt(NamedTuple):
    """Units' vectors and the arms that they got."""

    vectors: Floats
    arms: Ints


def stacked(chunks: list[Floats]) -> Floats:
    """Chunks as one matrix, with zeros for the features that came after them."""
    width = max(chunk.shape[1] for chunk in chunks)
    return np.concatenate([c if c.shape[1] == width else np.pad(c, ((0, 0), (0, width - c.shape[1]))) for c in chunks])


class Dealer:
    def __init__(self, design: Design, seed: int, encoder: Encoder) -> None:
        self._design, self._seed, self._encoder = design, seed, encoder
        self.weights, self.phase = dict(design.arms), 0
        self._dim = max(1, encoder.dim)
        # In the user's units; encoded; encoded under a coin; and encoded, for units assigned elsewhere.
        self._ledgers = {name: Ledger(self._dim, shares_of(self.weights)) for name in ("user", "live", "coin", "debt")}
        self._settled_bound: float | None = None if design.block == "hold" else 0.0
        self._settled_backstop = self._patience = 0
        self._start_phase()

    def _start_phase(self) -> None:
        """Each phase has fresh walks: the chances are exact only for a walk that starts level."""
        design, seed = self._design, derive(self._seed, "phase", self.phase) if self.phase else self._seed
        self.names, self.shares = list(self.weights), shares_of(self.weights)
        self._walk = Balancer(self._dim, self.weights, design.rule, seed, randomness=design.walk_randomness)
        self._coin_key = np.uint64(derive(seed, "coin"))
        self._colorer: BlockColorer | None = None
        if design.block == "hold":
            from streambal.engine import blocks  # scipy's import is for the runs that need it

            self._colorer = blocks.BlockColorer(design, seed, self.shares)
        # Units that were steered to catch up follow those of the design, and have no stated chance.
        chances = self.shares.tolist() if design.is_randomised else [None] * len(self.names)
        self.answers = [Assignment(name, chance, self.phase) for name, chance in zip(self.names, chances, strict=True)]
        self.answers += [Assignment(name, None, self.phase) for name in self.names]

    def deal(self, chunks: Iterable[Floats]) -> Iterable[Dealt]:
        """Arms are indices into `answers`."""
        if self._colorer is None:
            for features in chunks:
                vectors = self._scale(features)
                arms = self._catch_up(vectors) if self._patience else self._walk._assign_finite(vectors)
                yield self._record(features, vectors, arms)
            return
        pairs = [(features, self._scale(features)) for features in chunks]
        features, vectors = (stacked(list(side)) for side in zip(*pairs, strict=True))
        arms = self._colorer.color(vectors, self._ledgers["live"].imbalance, self._walk._assign_finite(vectors))
        yield self._record(features, vectors, arms)

    def adopt(self, features: Floats, arm: int) -> Dealt:
        """Count units that already have this arm."""
        vectors, arms = self._scale(features), np.full(len(features), arm)
        self._settled_bound = None
        if self._design.catch_up:
            self._ledgers["debt"].record(vectors, arms)
            self._patience = _CATCH_UP_PATIENCE
        return self._record(features, vectors, arms + len(self.names))

    def change(self, change: ArmChange) -> bool:
        """Arms that are left out keep their units and get no more. Returns whether a new phase began."""
        if change.capacity:
            raise ConfigError("capacity: only workers under the load preset have one")
        weights = named_weights(dict.fromkeys(self.weights, 0.0) | change.arms)
        shares = shares_of(weights)
        if len(shares) == len(self.shares) and np.array_equal(shares, self.shares):
            return False
        Balancer(self._dim, weights, self._design.rule, 0)  # refuses arms that are too many, before anything changes
        self._settled_bound, self._settled_backstop = self._bound(), self._backstop()
        self.weights, self.phase = weights, self.phase + 1
        self._ledgers = {name: ledger.reshared(shares) for name, ledger in self._ledgers.items()}
        self._start_phase()
        return True

    def balance(self) -> Balance:
        dim, (user, live, coin, _) = self._encoder.dim, self._ledgers.values()
        spread = np.sqrt((self.shares * (1 - self.shares)).max())
        return Balance(
            arms=self.names,
            features=self._encoder.feature_names(),
            shares=self.shares,
            counts=user.counts.copy(),
            totals=user.totals[:, :dim].copy(),
            imbalance=user.imbalance[:, :dim],
            scaled=live.imbalance[:, :dim],
            coin_imbalance=spread * self._encoder.scaler.root_sum_squares(),
            prefix_discrepancy=live.peak,
            coin_discrepancy=coin.discrepancy,
            coin_prefix_discrepancy=coin.peak,
            phase=self.phase,
            bound=self._bound(),
            backstop=self._backstop(),
        )

    def _bound(self) -> float | None:
        current = self._walk.bound
        return None if current is None or self._settled_bound is None else self._settled_bound + current

    def _backstop(self) -> int:
        return 0 if self._colorer else self._settled_backstop + self._walk.backstop_count

    def _scale(self, features: Floats) -> Floats:
        if features.shape[1] > self._dim:
            self._widen(features.shape[1])
        return self._encoder.scaler.scale(features)

    def _widen(self, dim: int) -> None:
        self._walk._widen(dim)
        for ledger in self._ledgers.values():
            ledger.widen(dim)
        self._dim = dim

    def _record(self, features: Floats, vectors: Floats, answers: Ints) -> Dealt:
        arms = answers % len(self.names)
        self._ledgers["user"].record(features, arms)
        self._ledgers["live"].record(vectors, arms)
        toss_coins(self._coin_key, self._encoder.scaler.items - len(arms), self.shares, arms)
        self._ledgers["coin"].record(vectors, arms)
        return Dealt(vectors, answers)

    def _catch_up(self, vectors: Floats) -> Ints:
        """Place each unit that can reduce the inherited imbalance greedily, and leave the rest to the walk."""
        debt, shares, answers = self._ledgers["debt"], self.shares, np.full(len(vectors), -1)
        for row, vector in enumerate(vectors):
            along = debt.imbalance @ vector
            growth = 2 * (along - shares @ along) + vector @ vector * (1 - 2 * shares + shares @ shares)
            best = int(np.argmin(np.where(shares > 0, growth, np.inf)))
            if growth[best] < 0:
                debt.record(vectors[row : row + 1], np.array([best]))
                answers[row] = best + len(shares)
            self._patience = _CATCH_UP_PATIENCE if growth[best] < 0 else self._patience - 1
            if not self._patience:
                break
        answers[answers < 0] = self._walk._assign_finite(vectors[answers < 0])
        return answers

    def save(self) -> codec.Tree:
        return {
            "weights": list(self.weights.items()),
            "phase": self.phase,
            "settled": [self._settled_bound, self._settled_backstop],
            "patience": self._patience,
            "ledgers": {name: ledger.save() for name, ledger in self._ledgers.items()},
            "walk": self._walk._save(),
            "blocks": self._colorer and self._colorer.save(),
        }

    def restore(self, saved: codec.Tree) -> None:
        """After the encoder is restored."""
        self.weights, self.phase = named_weights(dict(saved["weights"])), int(saved["phase"])
        (self._settled_bound, self._settled_backstop), self._patience = (saved["settled"], int(saved["patience"]))
        walk = Balancer._restore(saved["walk"])
        self._dim = walk.dim
        self._start_phase()
        self._walk = walk
        if walk.arms != tuple(self.names) or walk.dim != max(1, self._encoder.dim):
            raise ValueError("the walk does not fit the arms and features")
        self._ledgers = {name: Ledger(self._dim, self.shares) for name in self._ledgers}
        for name, ledger in self._ledgers.items():
            ledger.restore(saved["ledgers"][name])
        if self._colorer:
            self._colorer.restore(saved["blocks"])
