"""Arms as the groups of an experiment: the online walk or held blocks, phase by phase."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from streambal import codec
from streambal.arrays import Floats, Ints
from streambal.config import ArmChange, Design
from streambal.engine.allocation.allocator import Allocated, Units, stacked
from streambal.engine.allocation.catching_up import CatchUp
from streambal.engine.allocation.kernel import allocation_kernel
from streambal.engine.records.batch import Assignment
from streambal.engine.status import Balance
from streambal.errors import ConfigError, InputError
from streambal.features.encoder import Encoder
from streambal.online import layout
from streambal.online.arms import named_weights, shares_of
from streambal.online.bands import FAILURE_CHANCE, Walks, phase_chance
from streambal.online.kernels import toss_coins
from streambal.online.ledger import Ledger
from streambal.online.rng import derive
from streambal.online.walk import NO_STRATA

if TYPE_CHECKING:
    from streambal.engine.allocation.blocks import BlockColorer


class ExperimentAllocator:
    may_refuse = False

    def __init__(self, design: Design, seed: int, encoder: Encoder) -> None:
        self._design, self._seed, self._encoder, self._scaler = design, seed, encoder, encoder.scaler
        self._rule = design.rule(measured=design.block != "hold")
        self._kernel = allocation_kernel(self._rule.policy)
        self.weights, self.phase = dict(design.arms), 0
        self._dim = max(1, encoder.dim)
        # In the user's units; encoded; encoded under a coin; and encoded, for units assigned elsewhere.
        self._ledgers = {name: Ledger(self._dim, shares_of(self.weights)) for name in ("user", "live", "coin", "debt")}
        # Of the phases that are over.
        self._settled_bound: float | None = None if design.block == "hold" else 0.0
        self._settled_backstop, self._settled_guesses = 0, np.zeros(2)
        self._catch_up = CatchUp()
        self._arm, self._stratum = np.zeros(1, dtype=np.int64), np.zeros(len(design.strata[:1]), dtype=np.int64)
        self._start_phase()

    def _start_phase(self) -> None:
        """Each phase has fresh walks: the chances are exact only for a walk that starts level."""
        design, seed = self._design, derive(self._seed, "phase", self.phase) if self.phase else self._seed
        self.names, self.shares = list(self.weights), shares_of(self.weights)
        self._walks = Walks(self._dim, self.shares, self._rule, seed)
        self._coin_key = np.uint64(derive(seed, "coin"))
        self._colorer: BlockColorer | None = None
        if design.block == "hold":
            from streambal.engine.allocation import blocks  # scipy's import is for the runs that need it

            self._colorer = blocks.BlockColorer(design, seed, self.shares)
        # Units that were steered to catch up follow those of the design, and have no stated chance.
        chances = self.shares.tolist() if design.is_randomised else [None] * len(self.names)
        self.answers = [Assignment(name, chance, self.phase) for name, chance in zip(self.names, chances, strict=True)]
        self.answers += [Assignment(name, None, self.phase) for name in self.names]
        self._gather_state()

    def _gather_state(self) -> None:
        """The kernel's arguments, which stay the same until a buffer is replaced."""
        walk, books = self._walks.main, (self._ledgers[name].buffer.data for name in ("user", "live", "coin"))
        key = int(self._coin_key.astype(np.int64))
        self._state: tuple[Any, ...] = self._scaler.table, self._scaler.preset, walk.buffer.data, walk.gaps, *books, key
        self._vector = np.empty((1, self._dim))

    def allocate_one(self, features: Floats, stratum: int, has_id: bool) -> tuple[Assignment, None] | None:
        scaler = self._scaler
        if self._catch_up.patience or self._state[0] is not scaler.table:
            return None
        if stratum >= 0:
            if stratum >= len(self._walks.main.gaps):
                return None
            self._stratum[0] = stratum
        done = self._kernel(features, self._vector, self._arm, self._stratum, scaler.items, *self._state)
        scaler.items += 1
        if not done:
            self._arm[:] = self._record(features, self._vector, self._walks.assign(self._vector, None, self._stratum))
        return self.answers[self._arm.item()], None

    def allocate(self, units: Units) -> Iterator[Allocated]:
        if units.eligible is not None:
            raise InputError("eligible workers need the load preset with the greedy policy")
        if self._colorer and units.given_arm < 0:
            pairs = [(features, self._scale(features)) for features in units.chunks]
            features, vectors = (stacked(list(side)) for side in zip(*pairs, strict=True))
            arms = self._colorer.color(vectors, self._ledgers["live"].imbalance, self._walks.assign(vectors))
            yield Allocated(vectors, self._record(features, vectors, arms))
            return
        done = 0
        for features in units.chunks:
            strata, done = units.strata[done : done + len(features)], done + len(features)
            if units.given_arm >= 0:
                yield self._adopt(features, units.given_arm)
            else:
                yield self._steer(features, strata) if self._catch_up.patience else self._assign(features, strata)

    def _assign(self, features: Floats, strata: Ints) -> Allocated:
        self._widen(features.shape[1])
        self._walks.main.fit_strata(int(strata.max(initial=-1)) + 1)
        self._gather_state()
        vectors, arms = np.empty_like(features), np.empty(len(features), dtype=np.int64)
        done = self._kernel(features, vectors, arms, strata, self._scaler.items, *self._state)
        self._scaler.items += min(done + 1, len(arms))
        if done < len(arms):
            vectors[done + 1 :] = self._scaler.scale(features[done + 1 :])
            rest = self._walks.assign(vectors[done:], None, strata[done:])
            arms[done:] = self._record(features[done:], vectors[done:], rest)
        return Allocated(vectors, arms)

    def _adopt(self, features: Floats, arm: int) -> Allocated:
        vectors, arms = self._scale(features), np.full(len(features), arm)
        self._settled_bound = None
        if self._design.catch_up:
            self._catch_up.inherit(self._ledgers["debt"], vectors, arms)
        return Allocated(vectors, self._record(features, vectors, arms + len(self.names)))

    def _steer(self, features: Floats, strata: Ints) -> Allocated:
        vectors = self._scale(features)
        steered = self._catch_up.steer(self._ledgers["debt"], vectors)
        answers, rest = steered + len(self.names), steered < 0
        answers[rest] = self._walks.assign(vectors[rest], None, strata[rest] if len(strata) else NO_STRATA)
        self._gather_state()
        return Allocated(vectors, self._record(features, vectors, answers))

    def release(self, job: str | None, actual: Mapping[str, float]) -> bool:
        raise InputError("completions need the load preset with the greedy policy")

    def change(self, change: ArmChange) -> bool:
        """Arms that are left out keep their units and get no more."""
        if change.capacity:
            raise ConfigError("capacity: only workers under the load preset have one")
        weights = named_weights(dict.fromkeys(self.weights, 0.0) | change.arms)
        shares = shares_of(weights)
        if len(shares) == len(self.shares) and np.array_equal(shares, self.shares):
            return False
        Walks(self._dim, shares, self._rule, 0)  # refuses arms that are too many, before anything changes
        self._settled_bound, self._settled_backstop = self._bound(), self._backstop()
        self._settled_guesses += self._walks.guesses()
        self.weights, self.phase = weights, self.phase + 1
        self._ledgers = {name: ledger.reshared(shares) for name, ledger in self._ledgers.items()}
        self._start_phase()
        return True

    def balance(self) -> Balance:
        dim, (user, live, coin, _) = self._encoder.dim, self._ledgers.values()
        spread = np.sqrt((self.shares * (1 - self.shares)).max())
        guessed, units = (self._settled_guesses + self._walks.guesses()).tolist()
        return Balance(
            arms=self.names,
            features=self._encoder.feature_names(),
            shares=self.shares,
            counts=user.counts.copy(),
            totals=user.totals[:, :dim].copy(),
            imbalance=user.imbalance[:, :dim],
            scaled=live.imbalance[:, :dim],
            coin_imbalance=spread * self._scaler.root_sum_squares(),
            prefix_discrepancy=live.peak,
            coin_discrepancy=coin.discrepancy,
            coin_prefix_discrepancy=coin.peak,
            phase=self.phase,
            bound=self._bound(),
            backstop=self._backstop(),
            predictability=guessed / units if units else None,
        )

    def _bound(self) -> float | None:
        current = self._walks.bound(phase_chance(self.phase))
        return None if current is None or self._settled_bound is None else self._settled_bound + current

    def _backstop(self) -> int:
        return 0 if self._colorer else self._settled_backstop + self._walks.count(layout.DECLINED)

    def _scale(self, features: Floats) -> Floats:
        self._widen(features.shape[1])
        return self._scaler.scale(features)

    def _widen(self, dim: int) -> None:
        if dim > self._dim:
            self._walks.widen(dim)
            for ledger in self._ledgers.values():
                ledger.widen(dim)
            self._dim = dim
            self._gather_state()

    def _record(self, features: Floats, vectors: Floats, answers: Ints) -> Ints:
        """What the kernel does with its own arms, for arms that came another way."""
        arms = answers % len(self.names)
        self._ledgers["user"].record(features, arms)
        self._ledgers["live"].record(vectors, arms)
        toss_coins(self._coin_key, self._scaler.items - len(arms), self.shares, arms)
        self._ledgers["coin"].record(vectors, arms)
        return answers

    def save(self) -> codec.Tree:
        return {
            "weights": list(self.weights.items()),
            "phase": self.phase,
            "settled": [self._settled_bound, self._settled_backstop],
            "guesses": self._settled_guesses.tolist(),
            "patience": self._catch_up.patience,
            "ledgers": {name: ledger.save() for name, ledger in self._ledgers.items()},
            "walk": self._walks.save(),
            "blocks": self._colorer and self._colorer.save(),
        }

    def restore(self, saved: codec.Tree) -> None:
        self.weights, self.phase = named_weights(dict(saved["weights"])), int(saved["phase"])
        self._settled_bound, self._settled_backstop = saved["settled"]
        self._catch_up.patience, self._dim = int(saved["patience"]), max(1, self._encoder.dim)
        if "guesses" in saved:
            codec.fill(self._settled_guesses, saved["guesses"])
        elif self._settled_bound:
            # Format 1 gave each phase the whole failure chance. This covers the smaller part that it now has.
            smallest = phase_chance(self.phase) / (2 * len(layout.BANDS))
            self._settled_bound *= math.sqrt(math.log(smallest) / math.log(FAILURE_CHANCE))
        self._ledgers = {name: Ledger(self._dim, shares_of(self.weights)) for name in self._ledgers}
        for name, ledger in self._ledgers.items():
            ledger.restore(saved["ledgers"][name])
        if saved["walk"]["dim"] != self._dim:
            raise ValueError("the walk does not fit the features")
        self._start_phase()
        self._walks.restore(saved["walk"])
        self._gather_state()
        if self._colorer:
            self._colorer.restore(saved["blocks"])
