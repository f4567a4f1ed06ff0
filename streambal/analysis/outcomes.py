"""Finding each unit's outcome."""

import math
from typing import Any

import numpy as np

from streambal.analysis.run import Run, batches_of
from streambal.arrays import Floats
from streambal.config import Settings
from streambal.engine.records.reading import rules_for
from streambal.errors import InputError, shown
from streambal.features import arrow, values
from streambal.features.cells import Problem

_LARGEST = 1e150  # its square must not overflow


def _number(value: Any, decimal: str | None, missing: frozenset[str]) -> float:
    word = values.text_of(value).strip().casefold()
    if word in missing:
        return math.nan
    number = values.TRUTH_WORDS.get(word, values.number_in(word, decimal if isinstance(value, str) else "."))
    if number is None or abs(number) > _LARGEST:
        raise InputError(f"{shown(value)} is not a usable number; if it means no outcome, pass --missing {shown(word)}")
    return number


def own_outcomes(run: Run, name: str, settings: Settings) -> Floats:
    """From the assignments' own column, with NaN where there is none."""
    found, missing = np.empty(len(run.extra)), rules_for(settings).missing_words
    for unit, value in enumerate(run.extra):
        try:
            found[unit] = _number(value, settings.decimal or run.decimal, missing)
        except InputError as error:
            raise InputError(Problem(str(error), name).at(f"unit {unit + 1}")) from None
    return found


def joined_outcomes(run: Run, table: Any, name: str, settings: Settings) -> tuple[Floats, int]:
    """From another table, by id; and how many of its rows match no unit."""
    id_column, missing = str(settings.id), rules_for(settings).missing_words
    by_id: dict[str | None, float] = {}
    reading = Settings(columns=[name], numeric=[name], encoding=settings.encoding)
    for batch, _ in batches_of(table, reading, [id_column, name]):
        for row, (key, value) in enumerate(
            zip(arrow.as_list(batch.control("id", id_column)), arrow.as_list(batch.column(name)), strict=True)
        ):
            try:
                if row in batch.problems:
                    raise InputError(batch.problems[row].reason)
                unit_id, number = (
                    rules_for(settings).id_of(key),
                    _number(value, settings.decimal or batch.decimal, missing),
                )
                if unit_id is not None and unit_id in by_id:
                    raise InputError(f"id {shown(unit_id)} has a second outcome; keep one row for each id")
            except InputError as error:
                raise InputError(f"{batch.place(row)}: {error}") from None
            by_id[unit_id] = number
    unmatched = len(by_id.keys() - {unit_id for unit_id in run.ids if unit_id is not None})
    if unmatched == len(by_id):
        raise InputError(
            f"no {shown(id_column)} among the outcomes matches an assigned one; ids are text, so 007 is not 7"
        )
    by_id.pop(None, None)
    return np.array([by_id.get(unit_id, math.nan) for unit_id in run.ids]), unmatched
