"""Segments: groups of units by a column that was known before assignment."""

import itertools
from collections.abc import Iterator

import numpy as np

from streambal.arrays import Flags, Floats, Ints
from streambal.config import Design, Settings
from streambal.engine.records.batch import Batch
from streambal.engine.records.reading import encoder_for
from streambal.errors import InputError
from streambal.features.description import date_text
from streambal.features.kinds import BOOLEAN, DATE
from streambal.text import figure

_MOST_SEGMENTS, _MOST_LEVELS = 12, 10_000
_NUMBER = -1


class Segments:
    """A unit's segment comes from its first row. Numbers with many values are cut into quarters."""

    def __init__(self, column: str, settings: Settings) -> None:
        self.columns, self._decimal = [column], settings.decimal
        declared = {name: [column] for name in ("numeric", "categorical") if column in getattr(settings, name)}
        reading = settings.model_dump(include={"missing", "not_missing", "date_order", "sampled_date_order"})
        kinds = {name: kind for name, kind in settings.sampled_kinds.items() if name == column}
        self._reader = encoder_for(Design(columns=[column], sampled_kinds=kinds).changed(**declared | reading)).reader
        self._levels: dict[str, tuple[int, str]] = {}
        self._codes: list[Ints] = []
        self._amounts: list[Floats] = []
        self._count = 0

    def add(self, batch: Batch, rows: Ints, units: Ints) -> None:
        distinct, firsts = np.unique(units, return_index=True)
        new = rows[firsts[distinct >= self._count]]
        skipped = set(np.delete(np.arange(len(batch)), new).tolist())
        cells = self._reader.read([batch.column(self.columns[0])], self._decimal or batch.decimal, skipped)
        if cells.problems:
            raise InputError(cells.problems[min(cells.problems)].at(batch.place(min(cells.problems))))
        self._reader.settle(cells, len(batch))
        codes = [_NUMBER if level is None else self._code(level) for _, level in cells.keys]
        self._codes.append(np.array(codes)[cells.codes[0, new]])
        self._amounts.append(cells.amounts[0, new])
        self._count += len(new)

    def _code(self, level: str) -> int:
        level = level if len(self._levels) < _MOST_LEVELS or self._reader.identity(level) in self._levels else "(other)"
        return self._levels.setdefault(self._reader.identity(level), (len(self._levels), level or "(missing)"))[0]

    def groups(self) -> Iterator[tuple[str, Flags]]:
        codes, amounts, kind = np.concatenate(self._codes), np.concatenate(self._amounts), self._reader.kinds[0] or ""
        is_number, spell = codes == _NUMBER, date_text if kind.startswith(DATE) else figure
        distinct = np.unique(amounts[is_number]).tolist()
        if len(distinct) <= _MOST_SEGMENTS:
            for value in distinct:
                yield str(bool(value)).lower() if kind == BOOLEAN else spell(value), is_number & (amounts == value)
        else:
            edges = np.unique(np.quantile(amounts[is_number], [0.25, 0.5, 0.75, 1], method="lower")).tolist()
            for low, high in itertools.pairwise([-np.inf, *edges]):
                members = is_number & (amounts > low) & (amounts <= high)
                yield f"{spell(amounts[members].min())} to {spell(high)}", members
        sizes = np.bincount(codes[~is_number], minlength=len(self._levels))
        ranked = [
            (code, name)
            for code, name in sorted(self._levels.values(), key=lambda pair: -sizes[pair[0]])
            if sizes[code]
        ]
        shown = ranked if len(ranked) <= _MOST_SEGMENTS else ranked[: _MOST_SEGMENTS - 1]
        yield from ((name, codes == code) for code, name in shown)
        if len(shown) < len(ranked):
            yield "(other)", ~is_number & ~np.isin(codes, [code for code, _ in shown])
