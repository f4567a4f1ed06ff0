"""Which records are units: those that `where` picks, and not a change feed's deletes."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from streambal.errors import InputError
from streambal.features import arrow, values
from streambal.features.cells import Column, Problem

_IN_AFTER = re.compile(r"(.+\.)?after\..+")
DELETED = Problem("its 'after' has no values, as in a change feed's delete; pick the inserts with --where op=c,r")


def unpicked_rows(where: Mapping[str, list[str]], column: Callable[[str], Column]) -> set[int]:
    """A name that ends in ! picks the records that have none of its values."""
    rows: set[int] = set()
    for name, wanted in where.items():
        found, accepted = column(name.removesuffix("!")), set(map(_comparable, wanted))
        distinct, which = (found, slice(None)) if isinstance(found, list) else arrow.distinct_values(found, None)
        matches = np.array([_comparable(value) in accepted for value in distinct], dtype=bool)[which]
        rows.update(np.flatnonzero(matches == name.endswith("!")).tolist())
    return rows


def _comparable(value: Any) -> str | None:
    try:
        return re.sub(r"^(-?[0-9]+)\.0+$", r"\1", values.text_of(value).strip().casefold())
    except InputError:
        return None


def deleted_rows(names: Sequence[str], columns: Sequence[Column]) -> set[int]:
    """Rows of a change feed in which nothing is left after the change."""
    inside = [column for name, column in zip(names, columns, strict=True) if _IN_AFTER.fullmatch(name)]
    empty = [{row for row, value in enumerate(arrow.as_list(column)) if value is None} for column in inside]
    return set.intersection(*empty) if empty else set()
