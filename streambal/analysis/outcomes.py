"""Each unit's outcomes, from rows that may be several for a unit, or none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streambal.analysis.id_index import keys_of
from streambal.analysis.run import Run
from streambal.analysis.sources import Table
from streambal.arrays import Flags, Floats, Ints
from streambal.config import Design, Settings
from streambal.engine.records.batch import Batch, Span
from streambal.engine.records.reading import encoder_for, read_spans, rules_for
from streambal.errors import ConfigError, InputError, shown
from streambal.features.cells import Problem

ROWS = "rows"  # stands for the number of a unit's rows, unless a column has that name
_LARGEST = 1e150  # its square must not overflow
_MOST_ABSENT = 0.5


@dataclass
class Outcome:
    """`values` has a row for each unit, with NaN where it has none. A ratio has a column for each side."""

    name: str
    values: Floats

    @property
    def is_known(self) -> Flags:
        return np.asarray(~np.isnan(self.values).any(axis=1))

    def capped(self, quantile: float) -> str:
        """Cap it at a quantile over all arms together, and say what that did."""
        known = self.is_known
        caps = np.quantile(self.values[known], quantile, axis=0) if known.any() else np.zeros(1)
        if (caps <= self.values[known].min(axis=0, initial=math.inf))[0] and known.any():
            raise ConfigError(f"cap: that quantile of {shown(self.name)} is its least value, {caps[0]:g}; raise --cap")
        changed = np.count_nonzero((self.values > caps).any(axis=1))
        self.values = np.minimum(self.values, caps)
        return f"{self.name} is capped at {' over '.join(f'{cap:g}' for cap in caps)}, which changed {changed:,} units."


class _Tally:
    """One column's values, by unit."""

    def __init__(self, how: str | None) -> None:
        self.how, self.values, self.counts = how, np.zeros(0), np.zeros(0, dtype=np.int32)
        self.differs = False

    def fit(self, count: int) -> None:
        if count > len(self.values):
            more = (0, count + count // 2 - len(self.values))
            self.values, self.counts = np.pad(self.values, more), np.pad(self.counts, more)

    def add(self, units: Ints, values: Floats) -> None:
        self.fit(int(units.max(initial=-1)) + 1)
        units, values = units[~np.isnan(values)], values[~np.isnan(values)]
        is_first = self.counts[units] == 0
        if self.how in ("sum", "mean"):
            np.add.at(self.values, units, values)
        elif self.how == "last":
            distinct, from_end = np.unique(units[::-1], return_index=True)
            self.values[distinct] = values[::-1][from_end]
        else:
            self.values[units[is_first]] = values[is_first]
            self.differs |= bool((self.values[units] != values).any())
            np.maximum.at(self.values, units, values)
        np.add.at(self.counts, units, 1)

    def result(self, count: int) -> Floats:
        self.fit(count)
        values, counts = self.values[:count], self.counts[:count]
        return np.where(counts > 0, values / np.maximum(counts, 1) if self.how == "mean" else values, math.nan)


class OutcomeReader:
    """A name is a column, or two with a / between them. A ratio's sides are added up over a unit's rows."""

    def __init__(self, names: Sequence[str], table: Table, settings: Settings, aggregate: str | None) -> None:
        present = table.having([*names, ROWS])
        self._sides = {
            name: [name] if name in present or name.count("/") != 1 else [side.strip() for side in name.split("/")]
            for name in names
        }
        self._counts_rows = ROWS not in present
        self._tallies = {
            (side, name): _Tally("sum" if self._is_count(side) else aggregate or ("sum" if sides[1:] else None))
            for name, sides in self._sides.items()
            for side in sides
        }
        self._rows = _Tally("sum")
        self.columns = list(dict.fromkeys(side for side, _ in self._tallies if not self._is_count(side)))
        self._settings, self._is_joined = settings, False
        reading = settings.model_dump(include={"missing", "not_missing", "date_order"})
        self._reader = encoder_for(Design(columns=self.columns or [ROWS], numeric=self.columns, **reading)).reader

    def _is_count(self, side: str) -> bool:
        return side == ROWS and self._counts_rows

    def add(self, batch: Batch, rows: Ints, units: Ints) -> None:
        found = self._numbers(batch, rows) if self.columns else {}
        self._rows.add(units, np.ones(len(rows)))
        for name, sides in self._sides.items():
            values = [found.get(side, np.ones(len(rows))) for side in sides]
            if len(sides) == 2 and self._is_count(sides[1]):  # a row with no value is not counted either
                values[1] = np.where(np.isnan(values[0]), math.nan, 1.0)
            for side, own in zip(sides, values, strict=True):
                self._tallies[side, name].add(units, own)

    def _numbers(self, batch: Batch, rows: Ints) -> dict[str, Floats]:
        skipped = set(np.delete(np.arange(len(batch)), rows).tolist())
        cells = self._reader.read(
            list(map(batch.column, self.columns)), self._settings.decimal or batch.decimal, skipped
        )
        self._reader.settle(cells, len(batch))
        numbers = np.where(cells.codes == np.arange(len(self.columns))[:, np.newaxis], cells.amounts, math.nan)[:, rows]
        for j, index in np.argwhere(np.abs(numbers) > _LARGEST).tolist():
            cells.problems.setdefault(int(rows[index]), Problem("it is too large to analyse", self.columns[j]))
        if cells.problems:
            problem = cells.problems[min(cells.problems)].at(batch.place(min(cells.problems)))
            raise InputError(problem.partition(", and if the column holds categories")[0])
        return dict(zip(self.columns, numbers, strict=True))

    def join(self, table: Table, run: Run) -> int:
        """Read another table, by id. Returns how many of its rows match no unit."""
        settings, matched, unmatched, self._is_joined = self._settings, 0, 0, True
        roles, id_reader = (
            Design(id=settings.id),
            encoder_for(Design(columns=[str(settings.id)], categorical=[str(settings.id)])).reader,
        )
        id_reader.rules = rules_for(settings)
        for batch in table.batches(list(dict.fromkeys([str(settings.id), *self.columns]))):
            batch.needs_ids = False
            reading = read_spans([Span(batch, 0, len(batch))], roles, id_reader)
            if reading.problems:
                raise InputError(reading.problems[min(reading.problems)].at(batch.place(min(reading.problems))))
            rows = np.delete(np.arange(len(batch)), list(reading.passed_over))
            units = run.ids.find(keys_of(reading.ids or [])[rows])
            self.add(batch, rows[units >= 0], units[units >= 0])
            matched, unmatched = matched + int(np.sum(units >= 0)), unmatched + int(np.sum(units < 0))
        if not matched:
            raise InputError(
                f"no {shown(settings.id)} among the outcomes matches an assigned one; ids are text, so 007 is not 7"
            )
        return unmatched

    def outcomes(self, run: Run, absent: float | None) -> list[Outcome]:
        """`absent` is the outcome of a unit that has no row; NaN leaves it out, and None does not say."""
        count = len(run.arms)
        is_absent = np.isnan(self._rows.result(count))
        for (side, _), tally in self._tallies.items():
            if tally.how is None and (tally.differs or (self._is_joined and tally.counts.max(initial=0) > 1)):
                raise InputError(
                    f"{np.count_nonzero(tally.counts > 1):,} units have a second outcome in {shown(side)}. The unit "
                    "that got the arm is the unit of analysis, so say how its rows combine with --aggregate sum, mean, "
                    f"max or last; for the mean over all rows, as of pupils in schools, use --outcome {side}/{ROWS}"
                )
        if absent is None and is_absent.mean() > _MOST_ABSENT:
            shares = (
                f"{1 - is_absent[run.arms == k].mean():.0%} of {name}"
                for k, name in enumerate(run.names)
                if (run.arms == k).any()
            )
            raise InputError(
                f"only {' and '.join(shares)} have an outcome. If the others did nothing, pass --absent 0; "
                "if theirs are unknown, pass --absent missing"
            )
        found = []
        for name, sides in self._sides.items():
            values = np.column_stack([self._tallies[side, name].result(count) for side in sides])
            if absent is not None:  # among the assignments' own rows, an empty cell is how a join leaves it
                values[is_absent if self._is_joined else np.isnan(values).all(axis=1)] = absent
            found.append(Outcome(name, values))
        return found

    def most_rows(self) -> int:
        return int(self._rows.counts.max(initial=0))
