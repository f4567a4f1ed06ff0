"""Reading columns into numbers and category levels."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streambal.arrays import Floats
from streambal.errors import InputError, shown
from streambal.features import arrow, decimals, shapes, values
from streambal.features.kinds import (
    AMOUNT,
    BOOLEAN,
    CHOICES,
    DATE,
    DURATION,
    MISSING,
    MIXED,
    NUMERIC,
    WITH_UNITS,
    Becomes,
    ColumnReader,
)
from streambal.features.rules import ReadingRules

Column = Any  # a list of Python values, or a pyarrow array
Key = tuple[int, str | None]  # a column, and one of its levels or None for its number
Surprises = dict[int, InputError | Becomes]  # by row

_HOLD_NUMBERS = (NUMERIC, MIXED, *WITH_UNITS)
_WORTH_AN_ARRAY = 100
_FIRST_WINDOW = 16
_POINT_ZERO = re.compile(r"(-?[0-9]+)\.0+")


class Problem(NamedTuple):
    """Why a record is bad."""

    reason: str
    column: str | None = None

    def at(self, place: str) -> str:
        return f"{place}{'' if self.column is None else f', column {shown(self.column)}'}: {self.reason}"


@dataclass
class Cells:
    """Columns as read. Cell (column, row) is the amount `amounts` of the feature `keys[codes]`, or none for −1."""

    amounts: Floats
    codes: Any
    keys: list[Key]
    problems: dict[int, Problem]
    inferred: list[tuple[int, list[str | None]]] = field(default_factory=list)  # a deciding row, and the kinds from it


class CellReader:
    """A column's kind is decided by its values in good records, in order, so batching cannot change it."""

    def __init__(self, names: Sequence[str], declared: Mapping[str, str], preset: str, rules: ReadingRules) -> None:
        self.names, self.rules, self.preset = list(names), rules, preset
        self.columns = [ColumnReader(name, declared.get(name), preset, rules) for name in names]
        self.kinds = [column.first_kind for column in self.columns]
        self.range = self.columns[0].range

    def read(self, columns: Sequence[Column], decimal: str | None, skipped: Collection[int]) -> Cells:
        """Changes nothing: `settle` keeps the inferred kinds. Rows in `skipped` neither fail nor infer."""
        shape = len(columns), len(columns[0])
        cells = Cells(np.empty(shape), np.empty(shape, np.int32), [(j, None) for j in range(len(columns))], {})
        kinds, start = self.kinds, 0
        window = _FIRST_WINDOW if None in kinds or AMOUNT in kinds else shape[1]
        while start < shape[1]:  # the rows after a change of kind are read again, so near one the windows are short
            rows = slice(start, min(start + window, shape[1]))
            found = [self._read_column(j, kinds[j], column, rows, decimal, cells) for j, column in enumerate(columns)]
            start, window = rows.stop, 16 * window
            for row in sorted({row + rows.start for surprises in found for row in surprises}.difference(skipped)):
                outcome = self._explain(
                    {j: some.get(row - rows.start) for j, some in enumerate(found)}, kinds, columns, row, decimal
                )
                if isinstance(outcome, Problem):
                    cells.problems[row] = outcome
                    continue
                kinds, start, window = outcome, row, _FIRST_WINDOW
                cells.inferred.append((row, kinds))
                break
        return cells

    def settle(self, cells: Cells, rows: int) -> None:
        """Keep what the first `rows` rows showed about the columns' kinds."""
        for row, kinds in cells.inferred:
            if row < rows:
                self.kinds = kinds

    def takes_plain_numbers(self, j: int) -> bool:
        """Whether a typed number in this column, if it is in range, means itself."""
        return self.kinds[j] in _HOLD_NUMBERS and self.rules.numbers_are_plain and not self.rules.missing_numbers

    def settled_cell(self, j: int, value: Any, decimal: str | None) -> tuple[Key | None, float] | None:
        """One value's feature, if it has one, and its amount. None if it would change the column's kind."""
        keys: list[Key] = []
        try:
            amount, code = self._cell(j, self.columns[j].meaning(self.kinds[j], value, decimal), keys)
        except Becomes:
            return None
        return keys[0] if keys else None if code < 0 else (j, None), amount

    def identity(self, level: str) -> str:
        """The same for all spellings of a level. A data frame with a gap writes the code 3 as 3.0."""
        whole = _POINT_ZERO.fullmatch(level) if self.rules.version > 1 else None
        return whole[1] if whole else values.level_identity(level)

    def _explain(
        self,
        surprises: dict[int, InputError | Becomes | None],
        kinds: list[str | None],
        columns: Sequence[Column],
        row: int,
        decimal: str | None,
    ) -> Problem | list[str | None]:
        """Why a row is bad; or else the kinds under which it is good."""
        kinds = list(kinds)
        for j, surprise in surprises.items():
            while isinstance(surprise, Becomes):
                kinds[j], surprise = surprise.kind, None
                try:
                    self.columns[j].meaning(kinds[j], arrow.value_getter(columns[j])(row), decimal)
                except (InputError, Becomes) as further:
                    surprise = further
            if surprise:
                return Problem(str(surprise), self.names[j])
        return kinds

    def _read_column(
        self, j: int, kind: str | None, column: Column, rows: slice, decimal: str | None, cells: Cells
    ) -> Surprises:
        part = column if rows.stop - rows.start == len(column) else column[rows]
        amounts, codes = cells.amounts[j, rows], cells.codes[j, rows]
        if isinstance(part, list):
            amounts[:], codes[:], surprises = self._read_list(j, kind, part, decimal, cells.keys)
            return surprises
        # Arrow or a kernel reads the regular values. Each distinct other goes through `_read_list` once.
        rest, (low, high) = None, self.range
        if (numbers := self._regular_values(j, kind, part, decimal)) is not None:
            amounts[:], codes[:] = numbers, j
            if not self.rules.missing_numbers and numbers.min(initial=0) >= low and numbers.max(initial=0) <= high:
                return {}
            is_regular = (numbers >= low) & (numbers <= high) & ~np.isin(numbers, list(self.rules.missing_numbers))
            rest = np.flatnonzero(~is_regular)
        distinct, which = arrow.distinct_values(part, rest)
        found, found_codes, surprises = self._read_list(j, kind, distinct, decimal, cells.keys)
        at = slice(None) if rest is None else rest
        amounts[at], codes[at] = np.array(found, float)[which], np.broadcast_to(found_codes, len(found))[which]
        failed = np.flatnonzero(np.isin(which, list(surprises))) if surprises else ()
        return {int(index if rest is None else rest[index]): surprises[which[index]] for index in failed}

    def _regular_values(self, j: int, kind: str | None, array: Column, decimal: str | None) -> Floats | None:
        """With NaN for the values that need a closer look."""
        column, is_date = self.columns[j], bool(kind and kind.startswith(DATE))
        if kind is None or not (is_date or kind in _HOLD_NUMBERS) or not self.rules.numbers_are_plain:
            return None
        if arrow.is_text(array) and (is_date or kind in WITH_UNITS):
            return shapes.values_of(array, lambda shape: column.plan(kind, shape, decimal))
        if is_date or (kind == DURATION and arrow.is_duration(array)):
            return arrow.typed_seconds(array) if arrow.is_duration(array) != is_date else None
        if arrow.is_text(array) and decimal in (None, ".") and (numbers := decimals.short_decimals(array)) is not None:
            return numbers
        may_be_codes = kind == NUMERIC and self.rules.version > 1 and not column.is_declared
        numbers = arrow.plain_numbers(array, decimal)
        return arrow.without_padded(array, numbers) if may_be_codes and arrow.is_text(array) else numbers

    def _read_list(
        self, j: int, kind: str | None, column: list[Any], decimal: str | None, keys: list[Key]
    ) -> tuple[Floats | list[float], int | list[int], Surprises]:
        (low, high), meaning = self.range, self.columns[j].meaning
        plain: tuple[type, ...] = (float, int) if kind in _HOLD_NUMBERS else (bool,) if kind == BOOLEAN else ()
        if not self.rules.numbers_are_plain or self.rules.missing_numbers:
            plain = ()
        if len(column) >= _WORTH_AN_ARRAY and set(map(type, column)).issubset(plain):
            with suppress(OverflowError):
                numbers = np.fromiter(column, float, len(column))
                if low <= numbers.min() and numbers.max() < high:
                    return numbers, j, {}
        amounts, codes, surprises = list(column), [j] * len(column), Surprises()
        known: dict[str, tuple[float, int]] = {}
        for row, value in enumerate(column):
            if type(value) in plain and low <= value <= high:
                continue
            cell = known.get(value) if type(value) is str else None
            if cell is None:
                try:
                    cell = self._cell(j, meaning(kind, value, decimal), keys)
                except (InputError, Becomes) as surprise:
                    surprises[row], amounts[row] = surprise, math.nan
                    continue
                if type(value) is str:
                    known[value] = cell
            amounts[row], codes[row] = cell
        return amounts, codes, surprises

    def holds_choices(self, j: int) -> bool:
        return self.kinds[j] == CHOICES

    def _cell(self, j: int, meaning: float | str, keys: list[Key]) -> tuple[float, int]:
        if not isinstance(meaning, str):
            return meaning, j
        if meaning == MISSING and self.preset == "load":
            return 0.0, -1  # no demand, and nothing else to balance
        keys.append((j, meaning))
        return 1.0, len(keys) - 1
