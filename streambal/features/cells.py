"""Reading columns into numbers and category levels, and inferring each column's kind."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streambal import limits
from streambal.arrays import Floats
from streambal.errors import InputError, shown
from streambal.features import arrow, values

Column = Any  # a list of Python values, or a pyarrow array
Key = tuple[int, str | None]  # a column, and one of its levels or None for its number

MISSING = ""
NUMERIC, BOOLEAN, CATEGORICAL = "numeric", "boolean", "categorical"
_PLAIN_TYPES: dict[str | None, tuple[type, ...]] = {NUMERIC: (float, int), BOOLEAN: (bool,)}
_LARGEST_DEMAND = 1e30
_LONGEST_LEVEL = 1000
_WORTH_AN_ARRAY = 100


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
    inferred: dict[int, tuple[int, str]] = field(default_factory=dict)  # column: the deciding row, the kind


class CellReader:
    """A column's kind comes from its first value in a good record, so batching cannot change it."""

    def __init__(self, names: Sequence[str], declared: dict[str, str], preset: str, missing: Collection[str]) -> None:
        self.names = list(names)
        self.kinds = [declared.get(name) for name in names]
        self.declared = [name in declared for name in names]
        self._preset, self._missing = preset, values.missing_words(missing)
        # A stated code such as -999 must be compared as text, which rules out the quick paths for numbers.
        self._numbers_are_plain = not any(
            values.readings(word) or word.casefold() in values.TRUTH_WORDS for word in missing
        )
        self.range = (0.0, _LARGEST_DEMAND) if preset == "load" else (-limits.MAGNITUDE, limits.MAGNITUDE)

    def read(self, columns: Sequence[Column], decimal: str | None, skipped: Collection[int]) -> Cells:
        """Changes nothing: `settle` keeps the inferred kinds. Rows in `skipped` neither fail nor infer."""
        shape = len(columns), len(columns[0])
        cells = Cells(np.empty(shape), np.empty(shape, np.int32), [(j, None) for j in range(len(columns))], {})
        kinds = self._infer(columns, decimal, skipped, cells) if None in self.kinds else self.kinds
        for j, column in enumerate(columns):
            if isinstance(column, list):
                cells.amounts[j], cells.codes[j], errors = self._read_list(j, kinds[j], column, decimal, cells.keys)
            else:
                errors = self._read_array(j, kinds[j], column, decimal, cells)
            for row, reason in errors.items():
                if row not in skipped:
                    cells.problems.setdefault(row, Problem(reason, self.names[j]))
        return cells

    def settle(self, cells: Cells, rows: int) -> None:
        """Keep what the first `rows` rows showed about the columns' kinds."""
        for column, (row, kind) in cells.inferred.items():
            if row < rows:
                self.kinds[column] = kind

    def takes_plain_numbers(self, j: int) -> bool:
        """Whether a typed number in this column, if it is in range, means itself."""
        return self.kinds[j] == NUMERIC and self._numbers_are_plain

    def settled_cell(self, j: int, value: Any, decimal: str | None) -> tuple[Key | None, float] | None:
        """One value's feature, if it has one, and its amount. None if it would decide the column's kind."""
        if self.kinds[j] is None and self._kind_of(value):
            return None
        keys: list[Key] = []
        amount, code = self._cell(j, self._meaning(j, self.kinds[j], value, decimal), keys)
        return keys[0] if keys else None if code < 0 else (j, None), amount

    def identity(self, level: str) -> str:
        return values.level_identity(level) if level else level

    def _infer(
        self, columns: Sequence[Column], decimal: str | None, skipped: Collection[int], cells: Cells
    ) -> list[str | None]:
        kinds = list(self.kinds)
        at = [arrow.value_getter(column) for column in columns]
        undecided = [j for j, kind in enumerate(kinds) if kind is None]
        for row in range(len(columns[0])):
            if not undecided:
                break
            if row in skipped:
                continue
            found = {j: kind for j in undecided if (kind := self._kind_of(at[j](row)))}
            problem = (
                self._first_problem(at, row, [found.get(j, kind) for j, kind in enumerate(kinds)], decimal)
                if found
                else None
            )
            if problem:
                cells.problems[row] = problem
                continue
            for j, kind in found.items():
                kinds[j], cells.inferred[j] = kind, (row, kind)
                undecided.remove(j)
        return kinds

    def _first_problem(
        self, at: list[Callable[[int], Any]], row: int, kinds: list[str | None], decimal: str | None
    ) -> Problem | None:
        for j, kind in enumerate(kinds):
            try:
                self._meaning(j, kind, at[j](row), decimal)
            except InputError as error:
                return Problem(str(error), self.names[j])
        return None

    def _kind_of(self, value: Any) -> str | None:
        try:
            word = values.text_of(value).strip().casefold()
            if word in self._missing:
                return None
            if word in values.TRUTH_WORDS:
                return BOOLEAN
            return CATEGORICAL if values.number_in(word, None) is None else NUMERIC
        except InputError:
            return NUMERIC  # reading it as one gives the error

    def _meaning(self, j: int, kind: str | None, value: Any, decimal: str | None) -> float | str:
        """A number, or a level's name."""
        text = values.text_of(value).strip()
        word = text.casefold()
        if word in self._missing:
            if self._preset == "raw":
                raise InputError("the value is missing, and the raw preset needs every value")
            return MISSING
        if kind == CATEGORICAL:
            return text[:_LONGEST_LEVEL]
        number = values.TRUTH_WORDS.get(word)
        if number is None:
            number = values.number_in(text, decimal if isinstance(value, str) else ".")
        if kind == BOOLEAN and self.declared[j] and number not in (0, 1):
            raise InputError(f"{shown(value)} is not true or false")
        if number is None:
            if kind == BOOLEAN:  # yes, no, maybe
                return text[:_LONGEST_LEVEL]
            raise InputError(
                f"{shown(value)} is not a number, unlike the rest of the column; if it means no value pass "
                f"--missing {shown(text)}, and if the column holds categories pass --categorical {shown(self.names[j])}"
            )
        if not self.range[0] <= number <= self.range[1]:
            raise InputError(f"{shown(value)} is outside the range {self.range[0]:g} to {self.range[1]:g}")
        return number

    def _read_list(
        self, j: int, kind: str | None, column: list[Any], decimal: str | None, keys: list[Key]
    ) -> tuple[Floats | list[float], int | list[int], dict[int, str]]:
        low, high = self.range
        plain = _PLAIN_TYPES.get(kind, ()) if self._numbers_are_plain else ()
        if len(column) >= _WORTH_AN_ARRAY and set(map(type, column)).issubset(plain):
            with suppress(OverflowError):
                numbers = np.fromiter(column, float, len(column))
                if low <= numbers.min() and numbers.max() < high:
                    return numbers, j, {}
        amounts, codes, errors = list(column), [j] * len(column), {}
        known: dict[str, tuple[float, int]] = {}
        for row, value in enumerate(column):
            if type(value) in plain and low <= value <= high:
                continue
            cell = known.get(value) if type(value) is str else None
            if cell is None:
                try:
                    cell = self._cell(j, self._meaning(j, kind, value, decimal), keys)
                except InputError as error:
                    errors[row], amounts[row] = str(error), math.nan
                    continue
                if type(value) is str:
                    known[value] = cell
            amounts[row], codes[row] = cell
        return amounts, codes, errors

    def _cell(self, j: int, meaning: float | str, keys: list[Key]) -> tuple[float, int]:
        if not isinstance(meaning, str):
            return meaning, j
        if meaning == MISSING and self._preset == "load":
            return 0.0, -1  # no demand, and nothing else to balance
        keys.append((j, meaning))
        return 1.0, len(keys) - 1

    def _read_array(
        self, j: int, kind: str | None, column: Column, decimal: str | None, cells: Cells
    ) -> dict[int, str]:
        """Arrow converts the plain numbers; each distinct other value goes through `_read_list` once."""
        rest = None
        if kind == NUMERIC and self._numbers_are_plain:
            numbers = arrow.plain_numbers(column, decimal)
            cells.amounts[j], cells.codes[j] = numbers, j
            if numbers.min(initial=0) >= self.range[0] and numbers.max(initial=0) <= self.range[1]:
                return {}
            rest = np.flatnonzero(~((numbers >= self.range[0]) & (numbers <= self.range[1])))
        distinct, which = arrow.distinct_values(column, rest)
        amounts, codes, errors = self._read_list(j, kind, distinct, decimal, cells.keys)
        rows = np.arange(len(column)) if rest is None else rest
        cells.amounts[j, rows], cells.codes[j, rows] = np.array(amounts, float)[which], np.array(codes)[which]
        failed = np.flatnonzero(np.isin(which, list(errors))) if errors else ()
        return {int(rows[index]): errors[which[index]] for index in failed}
