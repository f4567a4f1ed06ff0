"""One partition's state. There is no I/O and no clock here."""

import math
from collections.abc import Sequence

from streambal import codec
from streambal.config import ArmChange, Design
from streambal.engine.dealer import Dealer
from streambal.engine.protocols import Span
from streambal.engine.reading import Reading, read_spans
from streambal.engine.tables import Tables, Unit
from streambal.engine.workers import Workers
from streambal.errors import ConfigError
from streambal.features.cells import BOOLEAN, CATEGORICAL, NUMERIC, CellReader
from streambal.features.encoder import Encoder
from streambal.online.rng import derive

COUNTERS = ("records", "assigned", "repeats", "rejected", "completed", "ignored_completions", "expired")


def encoder_for(design: Design) -> Encoder:
    declared = {name: kind for kind in (NUMERIC, BOOLEAN, CATEGORICAL) for name in getattr(design, kind)}
    reader = CellReader(design.columns, declared, design.preset, design.missing)
    return Encoder(reader, design.preset, design.weights, design.capacity, design.max_levels)


class Stream:
    def __init__(self, design: Design, seed: int, partition: int, tables: Tables) -> None:
        if not design.columns:
            raise ConfigError("columns: name the columns to balance, as in --columns a,b,c")
        self.design, self.tables = design, tables
        self.seed = derive(seed, "partition", partition) if partition else seed
        self.encoder = encoder_for(design)
        self.dealer = (Workers if design.tracks_load else Dealer)(design, self.seed, self.encoder)
        self.counters = dict.fromkeys(COUNTERS, 0)
        self.clock = 0.0  # the latest time that any record has carried
        self.phases_begun = 0

    def read(self, spans: Sequence[Span]) -> Reading:
        return read_spans(spans, self.design, self.encoder.reader)

    def expire(self, now: float) -> bool:
        """Release the jobs that have run too long. Returns whether there were any."""
        self.clock, before = max(self.clock, now), self.counters["expired"]
        while self.design.expire_after and (overdue := self.tables.started_by(self.clock - self.design.expire_after)):
            for unit in overdue:
                self.release(unit, {})
            self.counters["expired"] += len(overdue)
        return self.counters["expired"] > before

    def release(self, unit: Unit, actual: dict[str, float]) -> bool:
        if unit.job is None or not isinstance(self.dealer, Workers):
            return False
        self.tables.put([unit._replace(started=None, job=None)])
        return self.dealer.release(unit.job, actual)

    def units_until_next_phase(self) -> float:
        """Begins any scheduled phase that is due."""
        for phase in self.design.phases[self.phases_begun :]:
            if phase.start > self.counters["assigned"]:
                return phase.start - self.counters["assigned"]
            self.dealer.change(ArmChange(arms=phase.arms))
            self.phases_begun += 1
        return math.inf

    def save(self) -> codec.Tree:
        return {
            "counters": self.counters,
            "clock": self.clock,
            "phases_begun": self.phases_begun,
            "encoder": self.encoder.save(),
            "dealer": self.dealer.save(),
        }

    def restore(self, saved: codec.Tree) -> None:
        with codec.reading_state():
            self.counters = {name: int(saved["counters"][name]) for name in COUNTERS}
            self.clock, self.phases_begun = float(saved["clock"]), int(saved["phases_begun"])
            self.encoder.restore(saved["encoder"])
            self.dealer.restore(saved["dealer"])
