"""A finished run, rebuilt from its output: its units, their vectors, and the design that assigned them."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streambal.analysis.shares import recorded_design
from streambal.arrays import Flags, Floats, Ints
from streambal.config import Design, Settings
from streambal.engine.allocation.allocator import stacked
from streambal.engine.allocation.blocks import BlockColorer
from streambal.engine.connectors import connect
from streambal.engine.records.batch import Batch, Records, Span
from streambal.engine.records.reading import encoder_for, read_spans, strata_for
from streambal.errors import ConfigError, InputError
from streambal.features import arrow
from streambal.features.names import Header, paths_in, records_of
from streambal.features.values import text_of
from streambal.online.bands import Walks
from streambal.online.ledger import Ledger
from streambal.online.rng import derive
from streambal.online.walk import NO_STRATA


@dataclass
class Run:
    """Arrays have an entry for each unit, in order; repeats and control records are left out."""

    names: list[str]
    arms: Ints
    phases: Ints
    shares: dict[int, Floats]  # by phase
    by_design: Flags  # False for units that were assigned elsewhere, or steered to catch up
    feature_names: list[str]
    features: Floats  # in the user's units, with NaN for a missing number
    vectors: Floats
    ids: list[str | None]
    strata: Ints  # empty in a design that has none
    extra: list[Any]  # the values of one further column
    decimal: str | None  # their decimal mark
    has_arms: bool  # False for a trial run on a file that has none
    has_chances: bool  # whether the output recorded probabilities

    def chances(self) -> Floats:
        """Units × arms."""
        phases, which = np.unique(self.phases, return_inverse=True)
        table: Floats = np.array([self.shares[phase] for phase in phases.tolist()])[which]
        return table

    def replay(self, design: Design, seed: int, walks: list[Walks] | None = None) -> Ints:
        """The arms that another seed would have given. Each phase's walks are added to `walks`, and measured."""
        arms, rule = self.arms.copy(), design.rule(measured=walks is not None)
        for phase, shares in self.shares.items():
            members = np.flatnonzero((self.phases == phase) & self.by_design)
            vectors = self.vectors if len(members) == len(arms) else self.vectors[members]
            key = derive(seed, "replay", phase)
            walk = Walks(vectors.shape[1], shares, rule, key)
            chosen = walk.assign(vectors, None, self.strata[members] if design.strata else NO_STRATA)
            if design.block == "hold":
                colorer, ledger = BlockColorer(design, key, shares), Ledger(vectors.shape[1], shares)
                for start in range(0, len(members), design.block_size):
                    block = slice(start, start + design.block_size)
                    chosen[block] = colorer.color(vectors[block], ledger.imbalance, chosen[block])
                    ledger.record(vectors[block], chosen[block])
            if walks is not None:
                walks.append(walk)
            arms[members] = chosen
        return arms


def batches_of(
    table: Any, settings: Settings, wanted: Sequence[str], optional: Sequence[str] = ()
) -> Iterator[tuple[Batch, list[str]]]:
    """From a path, a data frame or dicts: each batch, with those of the optional columns that exist."""
    if isinstance(table, str | os.PathLike):
        yield from connect("file", "read_columns", settings, os.fspath(table), wanted, optional)
    elif records := records_of(table):
        header = Header(paths_in(records[:100] + records[-100:]))
        for name in wanted:
            header.index(name)
        yield Records(records), [name for name in optional if name in header]


def load_run(table: Any, settings: Settings, extra: str | None = None, *, arms_optional: bool = False) -> Run:
    if not settings.columns:
        raise ConfigError(
            "columns: there is no manifest beside the file, so give the run's own --columns, --arms and --policy"
        )
    arm = settings.arm_column or "arm"
    own = [arm, f"{arm}_probability", f"{arm}_phase"]
    wanted = [*settings.columns, *settings.strata, *filter(None, [settings.id, extra, None if arms_optional else arm])]
    units = _Units(settings)
    for batch, present in batches_of(table, settings, wanted, [*own, *filter(None, [settings.event])]):
        units.add(batch, [*present, *filter(None, [extra])])
    if not units.ids:
        raise InputError("there are no assigned records")
    labels, chances, phases = (units.columns.get(name, []) for name in own)
    names = [text_of(label).strip() for label in labels] or [next(iter(settings.arms))] * len(units.ids)
    run = Run(
        *recorded_design(settings, names, chances, phases),
        *units.matrices(),
        ids=units.ids,
        strata=np.concatenate([NO_STRATA, *units.strata]),
        extra=units.columns[extra] if extra else [],
        decimal=units.decimal,
        has_arms=bool(labels),
        has_chances=bool(chances),
    )
    if not labels:
        run.arms = run.replay(settings, settings.seed or 0)
    return run


class _Units:
    """Encodes an output's units again, as the run did."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._encoder = settings, encoder_for(settings)
        self._strata = strata_for(settings)
        self.strata: list[Ints] = []
        self._features: list[Floats] = []
        self._vectors: list[Floats] = []
        self._seen: set[str | None] = set()
        self.ids: list[str | None] = []
        self.columns: dict[str, list[Any]] = {}
        self.decimal: str | None = None

    def add(self, batch: Batch, columns: list[str]) -> None:
        settings, encoder = self._settings, self._encoder
        batch.needs_ids, self.decimal = False, batch.decimal
        event = settings.event if settings.event in columns else None
        roles = Design(id=settings.id, event=event, decimal=settings.decimal)
        reading = read_spans([Span(batch, 0, len(batch))], roles, encoder.reader, self._strata)
        if reading.problems:
            raise InputError(reading.problems[min(reading.problems)].at(batch.place(min(reading.problems))))
        encoder.reader.settle(reading.cells, len(batch))
        rows = []
        for row, unit_id in enumerate(reading.ids or [None] * len(batch)):
            if not (reading.events and reading.events[row]) and (unit_id is None or unit_id not in self._seen):
                self._seen.add(unit_id)
                self.ids.append(unit_id)
                rows.append(row)
        if self._strata and reading.strata:
            self.strata.append(self._strata.indices(reading.strata, np.array(rows, dtype=np.int64)))
        for chunk in encoder.expand(reading.cells, np.array(rows, dtype=np.int64)):
            self._features.append(chunk.copy())
            self._vectors.append(encoder.scaler.scale(chunk))
        for name in set(columns):
            values = arrow.as_list(batch.column(name))
            self.columns.setdefault(name, []).extend(values[row] for row in rows)

    def matrices(self) -> tuple[list[str], Floats, Floats]:
        """The features' names, the features, and the vectors."""
        scaler, names = self._encoder.scaler, self._encoder.feature_names()
        # A number that a later chunk introduced was missing in the earlier ones.
        widened = [np.hstack([c, np.tile(scaler.blank[c.shape[1] :], (len(c), 1))]) for c in self._features]
        features = np.concatenate(widened)
        if self._settings.preset != "load":
            return names, features, stacked(self._vectors)
        rms = scaler.root_sum_squares() / np.sqrt(len(features))
        return names, features, features * scaler.weights / np.where(rms > 0, rms, 1.0)
