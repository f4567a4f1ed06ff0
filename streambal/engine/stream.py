"""One partition's state, and the short way through it for one record. There is no I/O and no clock here."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from streambal import codec
from streambal.config import ArmChange, Design
from streambal.engine.allocation.allocator import Allocator
from streambal.engine.allocation.experiment import ExperimentAllocator
from streambal.engine.allocation.workers import WorkerAllocator
from streambal.engine.clock import Clock
from streambal.engine.records.batch import Assignment, Span
from streambal.engine.records.reading import Reading, encoder_for, read_spans, strata_for
from streambal.engine.state.tables import Tables, Unit
from streambal.errors import ConfigError
from streambal.features import description
from streambal.features.rules import Moment
from streambal.features.single import RecordEncoder
from streambal.online.rng import derive

COUNTERS = ("records", "assigned", "repeats", "rejected", "completed", "ignored_completions", "expired")
LATER_COUNTERS = ("passed_over", "unpicked", "no_room")  # format 1 has none of these
_UNMET_BY = 0.02
_UNITS_BEFORE_UNMET = 2000


class Stream:
    def __init__(self, design: Design, seed: int, partition: int, tables: Tables) -> None:
        if not design.columns:
            raise ConfigError("columns: name the columns to balance, as in --columns a,b,c")
        self.design, self.tables = design, tables
        seed = derive(seed, "name", design.name) if design.name else seed
        self.seed = derive(seed, "partition", partition) if partition else seed
        self.encoder, self.strata = encoder_for(design), strata_for(design)
        kind = WorkerAllocator if design.tracks_load else ExperimentAllocator
        self.allocator: Allocator = kind(design, self.seed, self.encoder)
        self.counters = dict.fromkeys(COUNTERS + LATER_COUNTERS, 0)
        self.id_of = self.encoder.reader.rules.id_of
        self._clock, self.starting_time = Clock(), 0.0  # of a job that is placed now
        self.phases_begun = 0
        self._single = RecordEncoder(self.encoder, design.decimal)
        self._next_phase = 0.0  # no phase is due before this many units

    def assign_one(self, record: Mapping[str, Any], unit_id: str | None, now: float) -> Assignment | None:
        """What a batch of this one record would give. None, for anything unusual, leaves it to that batch."""
        counters, features = self.counters, self._single.encode(record)
        stratum = self.strata.known_index(record) if self.strata else -1
        if features is None or stratum is None or counters["assigned"] >= self._next_phase:
            return None
        expires = self.design.expire_after
        if expires:
            self.expire(now, unit_id)
        if unit_id is not None and (unit := self.holder_of(unit_id)):
            counters["records"] += 1
            counters["repeats"] += 1
            return unit.repeated()
        allocated = self.allocator.allocate_one(features, stratum, unit_id is not None)
        if allocated is None:
            return None
        answer, job = allocated
        counters["records"] += 1
        counters["assigned"] += 1
        for j in self._single.absent:
            self.encoder.absent[j] += 1
        if unit_id is not None:
            started = self.starting_time if expires else None
            self.tables.put_one(Unit(unit_id, answer.arm, answer.probability, answer.phase, started, job))
        return answer

    def holder_of(self, unit_id: str) -> Unit | None:
        """The unit that a record with this id would repeat."""
        unit = self.tables.get(unit_id)
        return None if unit and self.design.reuse_ids and not unit.job else unit

    def complete(self, unit_id: str, actual: Mapping[str, float]) -> Assignment:
        unit = self.tables.get(unit_id)
        released = self._release(unit, actual)
        self.counters["completed" if released else "ignored_completions"] += 1
        return Assignment(unit.arm if unit else "", None, None, "released" if released else "ignored")

    def complete_one(self, unit_id: str, now: float) -> Assignment:
        """What a batch of this one completion would give."""
        if self.design.expire_after:
            self.expire(now, unit_id)
        answer = self.complete(unit_id, {})
        self.counters["records"] += 1
        return answer

    def forget(self, unit_id: str) -> bool:
        """Whether the id was known. Its values stay in the arms' totals, and its running job ends."""
        if self._clock.set_by == unit_id:
            self._clock.set_by = None
        unit = self.tables.get(unit_id)
        if unit and unit.job:
            self._release(unit, {})
        if unit:
            self.tables.delete(unit_id)
        return unit is not None

    def read(self, spans: Sequence[Span]) -> Reading:
        return read_spans(spans, self.design, self.encoder.reader, self.strata)

    def check_time(self, moment: Moment) -> None:
        if self.design.time and self.design.reading_rules > 1:
            self._clock.check(moment, self.design.max_time_jump)

    def expire(self, now: float, job: str | None = None) -> bool:
        """Release the jobs that have run too long by the time that `job` comes. Returns whether there were any."""
        clock, lifetime, before = self._clock, self.design.expire_after or math.inf, self.counters["expired"]
        earlier, clock.is_confirmed = clock.now, clock.is_confirmed or self.design.reading_rules == 1
        self.starting_time = clock.advance(now, lifetime, job)
        if clock.now < earlier and (misdated := self.tables.get(clock.set_by or "")) and misdated.started:
            self.tables.put_one(misdated._replace(started=clock.now))
        while overdue := self.tables.started_by(clock.now - lifetime):
            for unit in overdue:
                self._release(unit, {})
            self.counters["expired"] += len(overdue)
        return self.counters["expired"] > before

    def _release(self, unit: Unit | None, actual: Mapping[str, float]) -> bool:
        released = self.allocator.release(unit.job if unit else None, actual)
        if unit and unit.job:
            self.tables.put_one(Unit(*unit[:4]))
        return released

    def units_until_next_phase(self) -> float:
        """Begins any scheduled phase that is due."""
        self._next_phase = math.inf
        for phase in self.design.phases[self.phases_begun :]:
            if phase.start > self.counters["assigned"]:
                self._next_phase = phase.start
                break
            self.allocator.change(ArmChange(arms=phase.arms))
            self.phases_begun += 1
        return self._next_phase - self.counters["assigned"]

    def concerns(self) -> dict[tuple[str, str], str]:
        """What may be spoiling the run without being an error, by topic and column."""
        found, units = description.concerns(self.encoder), self.counters["assigned"]
        if self.strata:
            found |= self.strata.concerns(units)
            wanted, balance = self.design.predictability, self.allocator.balance()
            is_judged = units >= _UNITS_BEFORE_UNMET and balance.shares.tolist() == [0.5, 0.5]
            if wanted and is_judged and (balance.predictability or 0) > wanted + _UNMET_BY:
                found["predictability", ""] = (
                    f"{balance.predictability:.0%} of the arms could be guessed, where {wanted:.0%} was asked for: "
                    "keeping the strata level forces about a quarter of them"
                )
        return found

    def save(self) -> codec.Tree:
        return {
            "counters": self.counters,
            "clock": self._clock.save(),
            "phases_begun": self.phases_begun,
            "encoder": self.encoder.save(),
            "strata": self.strata and self.strata.save(),
            "dealer": self.allocator.save(),
        }

    def restore(self, saved: codec.Tree) -> None:
        with codec.reading_state():
            self.counters = {name: int(saved["counters"][name]) for name in COUNTERS}
            self.counters |= {name: int(saved["counters"].get(name, 0)) for name in LATER_COUNTERS}
            self._clock = Clock(**saved["clock"]) if isinstance(saved["clock"], dict) else Clock(float(saved["clock"]))
            self.starting_time, self.phases_begun = self._clock.now, int(saved["phases_begun"])
            self.encoder.restore(saved["encoder"])
            if self.strata:
                self.strata.restore(saved["strata"])
            self.allocator.restore(saved["dealer"])
