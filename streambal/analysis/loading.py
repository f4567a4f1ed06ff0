"""Rebuilding a run from its outputs: its units are encoded again, as the run encoded them."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from streambal.analysis.id_index import IdIndex, keys_of
from streambal.analysis.matrix import Matrix
from streambal.analysis.run import Run
from streambal.analysis.shares import recorded_design
from streambal.analysis.sources import Table
from streambal.arrays import Floats, Ints
from streambal.config import Design, Settings
from streambal.engine.records.batch import Batch, Span
from streambal.engine.records.reading import FORGET, encoder_for, read_spans, strata_for
from streambal.errors import ConfigError, InputError
from streambal.features import arrow
from streambal.features.values import text_of
from streambal.online.walk import NO_STRATA

Progress = Callable[[str, int, int | None], None]  # a stage, the work done in it, and its whole if that is known


def no_progress(stage: str, done: int, whole: int | None) -> None:
    """Nobody is watching."""


class Collector(Protocol):
    """Something that wants further columns of the assignments."""

    columns: list[str]

    def add(self, batch: Batch, rows: Ints, units: Ints) -> None:
        """These rows of the batch belong to these units."""


def load_run(
    streams: list[list[Table]],
    settings: Settings,
    collectors: Sequence[Collector] = (),
    progress: Progress = no_progress,
    *,
    arms_optional: bool = False,
) -> Run:
    if not settings.columns:
        raise ConfigError(
            "columns: there is no manifest beside the file, so give the run's own --columns, --arms and --policy"
        )
    arm, loader = settings.arm_column or "arm", _Loader(settings, collectors)
    for tables in streams:
        loader.start_stream()
        for table in tables:
            # The outcomes' id column may be named otherwise than the one that the manifest gives.
            ids = list(filter(None, [settings.id, table.manifest and table.manifest.settings.get("id")]))
            own = [arm, f"{arm}_probability", f"{arm}_phase"]
            present = table.having([*own, *ids, *filter(None, [settings.event])], settings.columns)
            has_arms = arm in present or not arms_optional
            roles = Design(
                id=next((name for name in ids if name in present), settings.id),
                event=settings.event if settings.event in present else None,
                where={} if has_arms else settings.where,
                decimal=settings.decimal,
            )
            recorded = [name if name in present or (name == arm and has_arms) else None for name in own]
            further = (name for collector in collectors for name in collector.columns)
            wanted = [*settings.columns, *settings.strata, *roles.read_columns, *filter(None, recorded), *further]
            for batch in table.batches(list(dict.fromkeys(wanted))):
                loader.add(batch, roles, *recorded)
                progress("Reading", loader.count, None)
    return loader.finish()


def _by_row(batch: Batch, name: str, meaning: Callable[[str], Any]) -> Any:
    """For a column with few distinct values."""
    column = batch.column(name)
    distinct, which = (column, slice(None)) if isinstance(column, list) else arrow.distinct_values(column, None)
    return np.array([meaning(text_of(value).strip()) for value in distinct])[which]


def _recorded_number(text: str) -> float:
    try:
        return float(text.replace(",", ".") or "nan")
    except ValueError as error:
        raise InputError(f"a recorded probability or phase is not a number: {error}") from None


class _Loader:
    def __init__(self, settings: Settings, collectors: Sequence[Collector]) -> None:
        self._settings, self._collectors = settings, collectors
        self._encoder, self._strata = encoder_for(settings), strata_for(settings)
        self._features, self._vectors, self._ids = Matrix(), Matrix(), IdIndex()
        self._labels: dict[str, int] = {"": 0}
        self._arms = np.zeros(0, dtype=np.int64)
        self._chances: list[Floats] = []
        self._phases: list[Ints] = []
        self._unit_strata: list[Ints] = [NO_STRATA]
        self._starts: list[int] = []
        self._erased: set[str | None] = set()
        self.count = self._in_two_arms = 0

    def start_stream(self) -> None:
        self._encoder.scaler.restart()
        self._starts.append(self.count)

    def add(self, batch: Batch, roles: Design, arm: str | None, chance: str | None, phase: str | None) -> None:
        encoder, labels = self._encoder, self._labels
        given = _by_row(batch, arm, lambda label: labels.setdefault(label, len(labels))) if arm else None
        batch.needs_ids, batch.may_forget = False, True
        if given is not None:  # a record that got no arm is no unit
            batch.passed_over = {*batch.passed_over, *np.flatnonzero(given == 0).tolist()} - batch.problems.keys()
        reading = read_spans([Span(batch, 0, len(batch))], roles, encoder.reader, self._strata)
        if reading.problems:
            raise InputError(reading.problems[min(reading.problems)].at(batch.place(min(reading.problems))))
        encoder.settle(reading.cells, len(batch))
        others = [
            *reading.passed_over,
            *reading.unpicked,
            *(row for row, event in enumerate(reading.events or ()) if event),
        ]
        rows = np.delete(np.arange(len(batch)), others + self._returns(batch, roles, reading.ids))
        units, firsts = self._ids.number(keys_of(reading.ids or [None] * len(batch))[rows], self.count)
        new = rows[firsts]
        for chunk in encoder.expand(reading.cells, new):
            self._features.append(chunk)
            self._vectors.append(encoder.scaler.scale(chunk))
        if self._strata and reading.strata:
            self._unit_strata.append(self._strata.indices(reading.strata, new))
        if given is not None:
            if self.count + len(new) > len(self._arms):
                self._arms = np.resize(self._arms, 2 * (self.count + len(new)))
            self._arms[units[firsts]] = given[new]
            self._in_two_arms += int(np.count_nonzero(self._arms[units] != given[rows]))
        if chance:
            self._chances.append(_by_row(batch, chance, _recorded_number)[new])
        if chance and phase:
            self._phases.append(np.nan_to_num(_by_row(batch, phase, _recorded_number)[new]).astype(np.int64))
        else:
            starts = [scheduled.start for scheduled in self._settings.phases]
            self._phases.append(np.searchsorted(starts, units[firsts] - self._starts[-1], side="right"))
        self.count += len(new)
        for collector in self._collectors:
            collector.add(batch, rows, units)

    def _returns(self, batch: Batch, roles: Design, ids: list[str | None] | None) -> list[int]:
        """Rows of people who came back after they were erased. They count once, in their first arm."""
        if not (roles.event and ids):
            return []
        rows = []
        for row, event in enumerate(arrow.as_list(batch.column(roles.event))):
            if ids[row] in self._erased:
                rows.append(row)
            elif event == FORGET and ids[row] is not None:
                self._erased.add(ids[row])
        return rows

    def finish(self) -> Run:
        settings, scaler, phases = self._settings, self._encoder.scaler, self._phases
        if not self.count:
            raise InputError("there are no assigned records")
        chances = np.concatenate(self._chances) if self._chances else None
        if chances is not None and len(chances) < self.count:
            raise InputError("some of the outputs have recorded probabilities, and others do not")
        has_arms, all_phases = len(self._labels) > 1, np.concatenate(phases)
        labels = list(self._labels)[1:] or [next(iter(settings.arms))]
        given = self._arms[: self.count] - 1 if has_arms else np.zeros(self.count, dtype=np.int64)
        # A number that a later chunk introduced was missing in the earlier ones.
        self._features.blank, self._vectors.blank = scaler.blank, np.zeros(len(scaler.blank))
        if settings.preset == "load" and not settings.is_randomised:
            self._vectors = self._in_rms_units()
        run = Run(
            *recorded_design(settings, labels, given, chances, all_phases),
            phases=all_phases,
            stream_starts=sorted({start for start in self._starts if start < self.count}),
            strata=np.concatenate(self._unit_strata),
            feature_names=self._encoder.feature_names(),
            features=self._features,
            vectors=self._vectors,
            ids=self._ids,
            in_two_arms=self._in_two_arms,
            has_arms=has_arms,
            has_chances=chances is not None,
        )
        if not has_arms:
            run.arms = run.replay(settings, settings.seed or 0)
        return run

    def _in_rms_units(self) -> Matrix:
        scaler, vectors = self._encoder.scaler, Matrix()
        rms = scaler.root_sum_squares() / np.sqrt(max(1, scaler.items))
        for rows in self._features.slices():
            vectors.append(self._features[rows] * scaler.weights / np.where(rms > 0, rms, 1.0))
        vectors.blank = self._vectors.blank
        return vectors
