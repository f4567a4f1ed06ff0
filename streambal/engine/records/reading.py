"""Reading spans of records into cells and instructions, without changing anything."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from streambal import limits
from streambal.config import ArmChange, Design, validated
from streambal.engine.records.batch import Role, Span
from streambal.errors import ConfigError, InputError, shown
from streambal.features import arrow, values
from streambal.features.cells import BOOLEAN, CATEGORICAL, NUMERIC, CellReader, Cells, Column, Problem
from streambal.features.encoder import Encoder
from streambal.features.strata import Strata

COMPLETE: Literal["complete"] = "complete"
SKIP: Literal["skip"] = "skip"
Event = Literal["complete", "skip"] | ArmChange | None
# A column's values, and the rows among them that need interpreting.
OddRows = Callable[[Column], tuple[list[Any], Iterable[int]]]


def _every_row(column: Column) -> tuple[list[Any], Iterable[int]]:
    return list(arrow.as_list(column)), range(len(column))


@dataclass
class Reading:
    """Each list has an entry a row; it is None where the role is not in use."""

    size: int
    cells: Cells
    ids: list[str | None] | None
    events: list[Event] | None
    assigned: list[str | None] | None
    eligible: list[frozenset[str] | None] | None
    times: list[float | None] | None
    strata: Cells | None

    @property
    def problems(self) -> dict[int, Problem]:
        return self.cells.problems

    def amounts(self, row: int, columns: Sequence[str]) -> dict[str, float]:
        """The row's numbers, by column."""
        cells = self.cells
        return {name: float(cells.amounts[j, row]) for j, name in enumerate(columns) if cells.codes[j, row] == j}


def encoder_for(design: Design) -> Encoder:
    declared = {name: kind for kind in (NUMERIC, BOOLEAN, CATEGORICAL) for name in getattr(design, kind)}
    reader = CellReader(design.columns, declared, design.preset, design.missing)
    return Encoder(reader, design.preset, design.weights, design.capacity, design.max_levels)


def strata_for(design: Design) -> Strata | None:
    declared = dict.fromkeys(design.strata, CATEGORICAL)
    return Strata(CellReader(design.strata, declared, "experiment", design.missing)) if declared else None


def read_spans(spans: Sequence[Span], design: Design, reader: CellReader, strata: Strata | None = None) -> Reading:
    problems: dict[int, Problem] = {}
    size = 0
    for batch, start, stop in spans:
        problems |= {size + row - start: problem for row, problem in batch.problems.items() if start <= row < stop}
        size += stop - start

    def gathered(columns: list[Column]) -> Column:
        whole = (c if s.size == len(c) else c[s.start : s.stop] for c, s in zip(columns, spans, strict=True))
        return arrow.joined(list(whole))

    def role(name: Role, meaning: Callable[[Any], Any], odd_rows: OddRows = _every_row) -> list[Any] | None:
        column = getattr(design, name)
        parts = [span.batch.control(name, column) for span in spans]
        if all(part is None for part in parts):
            return None
        parts = [[None] * len(span.batch) if part is None else part for part, span in zip(parts, spans, strict=True)]
        meanings, odd = odd_rows(gathered(parts))
        for row in odd:
            try:
                meanings[row] = meaning(meanings[row])
            except (InputError, ConfigError) as error:
                problems.setdefault(row, Problem(str(error), column or name))
                meanings[row] = None
        return meanings

    ids, events = role("id", values.id_of, _odd_ids), role("event", _event_of)
    assigned, eligible = role("assigned", _name_of), role("eligible", _names_of)
    times = role("time", _time_of) if design.expire_after else None
    no_unit = {row for row, event in enumerate(events or ()) if event not in (None, COMPLETE)}
    if ids is not None and spans[0].batch.needs_ids and None in ids:
        for row in {row for row, found in enumerate(ids) if found is None} - no_unit:
            problems.setdefault(row, Problem("the id is missing", design.id))

    def read(reader: CellReader) -> Cells:
        columns = [gathered([span.batch.column(name) for span in spans]) for name in reader.names]
        return reader.read(columns, design.decimal or spans[0].batch.decimal, problems.keys() | no_unit)

    if strata_cells := strata and read(strata.reader):
        problems = strata_cells.problems | problems
    cells = read(reader)
    cells.problems |= problems
    return Reading(size, cells, ids, events, assigned, eligible, times, strata_cells or None)


def _odd_ids(column: Column) -> tuple[list[Any], Iterable[int]]:
    return arrow.texts_and_exceptions(column, values.PLAIN_ID, limits.ID_CHARACTERS) or _every_row(column)


def _name_of(value: Any) -> str | None:
    return values.text_of(value).strip() or None


def _time_of(value: Any) -> float | None:
    if type(value) is float and abs(value) < 1e18:
        return value
    return values.seconds_of(value) if _name_of(value) else None


def _names_of(value: Any) -> frozenset[str] | None:
    """None allows every worker; an empty list allows none."""
    if isinstance(value, list | tuple | set | frozenset):
        return frozenset(values.text_of(name).strip() for name in value)
    text = _name_of(value)
    return None if text is None else frozenset(name.strip() for name in re.split("[,;|]", text))


def _event_of(value: Any) -> Event:
    if isinstance(value, dict | ArmChange):
        return validated(ArmChange, value)
    text = values.text_of(value).strip()
    if text.casefold() in ("", "assign"):
        return None
    if text.casefold() == COMPLETE:
        return COMPLETE
    if text.casefold() == SKIP:
        return SKIP
    if text.casefold().startswith("arms "):
        return validated(ArmChange, {"arms": text[5:]})
    try:
        return validated(ArmChange, dict(json.loads(text)))
    except (json.JSONDecodeError, TypeError, RecursionError):
        raise InputError(f"{shown(value)} is not an event; use assign, complete, skip or 'arms a=1,b=2'") from None
