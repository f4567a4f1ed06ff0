"""Arms as named workers: capacities, eligibility, membership and running jobs."""

from collections.abc import Iterator, Mapping

import numpy as np
import orjson

from streambal import codec
from streambal.arrays import Floats
from streambal.config import ArmChange, Design
from streambal.engine.allocation.allocator import NO_ROOM, Allocated, Units
from streambal.engine.records.batch import Assignment
from streambal.engine.status import Balance
from streambal.errors import ConfigError, shown, suggestion
from streambal.features.encoder import Encoder
from streambal.online import pool
from streambal.online.arms import named_weights, shares_of
from streambal.online.rng import derive

Capacities = dict[str, dict[str, float]]

_UNPLACEABLE = "no eligible worker is active and has every resource that this job needs"


class WorkerAllocator:
    may_refuse = True

    def __init__(self, design: Design, seed: int, encoder: Encoder) -> None:
        self._design, self._encoder = design, encoder
        self._pool = pool.Pool(derive(seed, "pool"))
        self.weights: dict[str, float] = {}
        self._capacity: Capacities = {}
        # A worker that leaves and returns gets a new serial number, so its old jobs no longer count.
        self._serials: list[int] = []
        self._next_serial, self.phase = 0, -1
        self.change(ArmChange.model_construct(arms=design.arms, capacity=design.worker_capacity))

    def change(self, change: ArmChange) -> bool:
        """Workers that stay keep their loads, and their capacities unless new ones are given."""
        capacity = self._checked_capacity(change)
        if change.arms == self.weights and capacity == self._capacity:
            return False
        old = {name: k for k, name in enumerate(self.weights)}
        previous = [old.get(name, -1) for name in change.arms]
        changed = [
            (self.weights.get(name), self._capacity.get(name)) != (weight, capacity[name])
            for name, weight in change.arms.items()
        ]
        self._serials = [self._serials[k] if k >= 0 else self._next_serial + new for new, k in enumerate(previous)]
        self._next_serial += len(previous)
        self.weights, self._capacity, self.phase = dict(change.arms), capacity, self.phase + 1
        self._arrange(previous, changed)
        self._pool.mark_older()
        return True

    def _checked_capacity(self, change: ArmChange) -> Capacities:
        for name, stated in change.capacity.items():
            if name not in change.arms:
                raise ConfigError(f"capacity: {shown(name)} is not one of the arms{suggestion(name, change.arms)}")
            for resource in stated.keys() - set(self._design.columns):
                raise ConfigError(
                    f"capacity.{name}: {shown(resource)} is not in columns{suggestion(resource, self._design.columns)}"
                )
        capacity = {
            name: self._design.capacity | self._capacity.get(name, {}) | change.capacity.get(name, {})
            for name in change.arms
        }
        # Saying only that one worker has no GPU is enough, but amounts mean nothing unless all have them.
        measured = {resource for stated in capacity.values() for resource, amount in stated.items() if amount > 0}
        for name, stated in capacity.items():
            for resource in sorted(measured - stated.keys()):
                raise ConfigError(
                    f"capacity.{name}: other workers state {shown(resource)}, so this one must too; 0 means none"
                )
        return capacity

    def _arrange(self, previous: list[int], changed: list[bool]) -> None:
        self.names, self.shares = list(self.weights), shares_of(self.weights)
        self.answers = [Assignment(name, None, self.phase) for name in self.names]
        self._by_serial = {serial: k for k, serial in enumerate(self._serials)}
        self._everyone = np.ones(len(self.names), dtype=bool)
        resources = self._encoder.resources()
        stated = np.array(
            [[self._capacity[name].get(resource or "", np.nan) for resource in resources] for name in self.names]
        )
        units = np.nansum(stated, axis=0) / np.maximum(1, (stated > 0).sum(axis=0))
        self._pool.describe_resources(self._encoder.scaler.weights, units)
        self._pool.arrange(previous, np.nan_to_num(stated, nan=1.0) * self.shares[:, np.newaxis], np.array(changed))
        if self._design.hard_capacity:
            self._pool.limits = np.where(np.isnan(stated), np.inf, stated)

    def allocate(self, units: Units) -> Iterator[Allocated]:
        eligible = units.eligible
        for demands in units.chunks:
            self._fit_features()
            allowed = self._everyone if eligible is None else np.array([name in eligible for name in self.names])
            chosen = self._pool.place(demands, allowed, units.given_arm)
            placed = demands[: len(chosen)]
            jobs = list(map(self._job, chosen.tolist(), placed.tolist())) if units.have_ids else None
            refusal = None if len(placed) == len(demands) else NO_ROOM if self._design.hard_capacity else _UNPLACEABLE
            yield Allocated(self._encoder.scaler.scale(placed), chosen[:, 0], jobs, refusal)

    def allocate_one(self, features: Floats, stratum: int, has_id: bool) -> tuple[Assignment, str | None] | None:
        self._fit_features()
        chosen = self._pool.place(features, self._everyone).tolist()
        if not chosen:
            return None
        self._encoder.scaler.scale(features)
        return self.answers[chosen[0][0]], self._job(chosen[0], features.tolist()[0]) if has_id else None

    def _fit_features(self) -> None:
        if self._pool.tables.shape[2] < self._encoder.dim:
            self._arrange(list(range(len(self.names))), [False] * len(self.names))

    def _job(self, chosen: list[int], demand: list[float]) -> str:
        """What `release` needs to undo a placement."""
        return orjson.dumps([self._serials[chosen[0]], self._serials[chosen[1]], self.phase, demand]).decode()

    def release(self, job: str | None, actual: Mapping[str, float]) -> bool:
        """Free exactly what was charged; `actual` corrects the worker's total work. False if the worker left."""
        if job is None:
            return False
        serial, coin_serial, phase, demand = orjson.loads(job)
        worker = self._by_serial.get(serial, -1)
        self._pool.release(
            np.array(demand[: self._pool.tables.shape[2]]),
            worker,
            self._by_serial.get(coin_serial, -1),
            phase < self.phase,
        )
        if actual and worker >= 0:
            self._fit_features()
            for j, resource in enumerate(self._encoder.resources()):
                if resource and resource in actual:
                    self._pool.tables[pool.WORK, worker, j] += actual[resource] - (
                        demand[j] if j < len(demand) else 0.0
                    )
        return worker >= 0

    def balance(self) -> Balance:
        self._fit_features()
        tables, scale = self._pool.tables, self._pool.resources[pool.SCALE]
        imbalance, coin = self._pool.imbalance(), np.abs(self._pool.imbalance(pool.COIN))
        return Balance(
            arms=self.names,
            features=self._encoder.feature_names(),
            shares=self.shares,
            counts=tables[pool.WORK, :, 0].copy(),
            totals=tables[pool.WORK].copy(),
            imbalance=imbalance,
            scaled=imbalance * scale,
            coin_imbalance=coin.max(axis=0),
            prefix_discrepancy=float(self._pool.scalars[pool.PEAK]),
            coin_discrepancy=float((coin * scale).max()),
            coin_prefix_discrepancy=float(self._pool.scalars[pool.COIN_PEAK]),
            phase=self.phase,
            predictability=1.0,
            loads=tables[pool.LOAD].copy(),
        )

    def save(self) -> codec.Tree:
        self._fit_features()
        return {
            "weights": list(self.weights.items()),
            "capacity": self._capacity,
            "serials": self._serials,
            "next_serial": self._next_serial,
            "phase": self.phase,
            "pool": self._pool.save(),
        }

    def restore(self, saved: codec.Tree) -> None:
        self.weights, self._capacity = named_weights(dict(saved["weights"])), saved["capacity"]
        self._serials = [int(saved["serials"][k]) for k in range(len(self.weights))]
        self._next_serial, self.phase = int(saved["next_serial"]), int(saved["phase"])
        self._arrange([-1] * len(self.weights), [False] * len(self.weights))
        self._pool.restore(saved["pool"])
