"""Reading spans of records into cells and instructions, without changing anything."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from streambal.config import ArmChange, Design, validated
from streambal.engine.records import selecting
from streambal.engine.records.batch import Role, Span
from streambal.errors import ConfigError, InputError, shown
from streambal.features import arrow, ids, kinds, sampling, values
from streambal.features.cells import CellReader, Cells, Column, Problem
from streambal.features.encoder import Encoder
from streambal.features.rules import Moment, ReadingRules
from streambal.features.strata import Strata

_DECLARED_KINDS = {
    "numeric": kinds.NUMERIC,
    "boolean": kinds.BOOLEAN,
    "categorical": kinds.CATEGORICAL,
    "dates": kinds.DATE,
    "durations": kinds.DURATION,
    "sizes": kinds.BINARY_SIZE,
    "multi_select": kinds.CHOICES,
}
NO_ID = "the id is missing, or is a placeholder such as NA or null; --not-missing NA would keep that word"
COMPLETE: Literal["complete"] = "complete"
SKIP: Literal["skip"] = "skip"
FORGET: Literal["forget"] = "forget"
Event = Literal["complete", "skip", "forget"] | ArmChange | None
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
    times: list[Moment | None] | None
    strata: Cells | None
    passed_over: set[int]  # rows that are not records
    unpicked: set[int]  # records that `where` leaves without an arm

    @property
    def problems(self) -> dict[int, Problem]:
        return self.cells.problems

    def amounts(self, row: int, columns: Sequence[str]) -> dict[str, float]:
        """The row's numbers, by column."""
        cells = self.cells
        return {name: float(cells.amounts[j, row]) for j, name in enumerate(columns) if cells.codes[j, row] == j}


def rules_for(design: Design) -> ReadingRules:
    order = design.date_order or design.sampled_date_order
    return ReadingRules(design.reading_rules, design.missing, design.not_missing, order, design.choice_separator)


def encoder_for(design: Design) -> Encoder:
    declared = {name: kind for field, kind in _DECLARED_KINDS.items() for name in getattr(design, field)}
    reader = CellReader(design.columns, design.sampled_kinds | declared, design.preset, rules_for(design))
    return Encoder(reader, design.preset, design.weights, design.capacity, design.max_levels)


def strata_for(design: Design) -> Strata | None:
    declared = dict.fromkeys(design.strata, kinds.CATEGORICAL)
    return Strata(CellReader(design.strata, declared, "experiment", rules_for(design))) if declared else None


def settled_by(sample: sampling.Sample, design: Design, decimal: str | None) -> dict[str, Any]:
    """The settings that a look at an input's first values settles."""
    needed = {
        column.name: sampling.needed_kind(column, sample.get(column.name, ()), design.decimal or decimal)
        for column in encoder_for(design).reader.columns
    }
    found = {name: kind for name, kind in needed.items() if kind}
    return {"sampled_kinds": found, "sampled_date_order": sampling.date_order(sample)}


def read_spans(spans: Sequence[Span], design: Design, reader: CellReader, strata: Strata | None = None) -> Reading:
    problems: dict[int, Problem] = {}
    passed_over: set[int] = set()
    size, first, rules = 0, spans[0].batch, reader.rules
    for batch, start, stop in spans:
        problems |= {size + row - start: problem for row, problem in batch.problems.items() if start <= row < stop}
        passed_over.update(size + row - start for row in batch.passed_over if start <= row < stop)
        size += stop - start

    def gathered(columns: list[Column]) -> Column:
        whole = (c if s.size == len(c) else c[s.start : s.stop] for c, s in zip(columns, spans, strict=True))
        return arrow.joined(list(whole))

    def column_named(name: str) -> Column:
        return gathered([span.batch.column(name) for span in spans])

    unpicked = selecting.unpicked_rows(design.where, column_named) - passed_over - problems.keys()
    left_out = passed_over | unpicked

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
                if row not in left_out:
                    problems.setdefault(row, Problem(str(error), column or name))
                meanings[row] = None
        return meanings

    columns = [column_named(name) for name in reader.names]
    unit_ids = role("id", ids.exact_id if first.has_binary_ids else rules.id_of, _odd_ids)
    events = role("event", lambda value: FORGET if first.may_forget and value == FORGET else _event_of(value))
    assigned, eligible = role("assigned", _name_of), role("eligible", _names_of)
    time_unit = design.time_unit if design.time else "s"
    times = role("time", lambda value: rules.moment_of(value, time_unit)) if design.expire_after else None
    no_unit = {row for row, event in enumerate(events or ()) if event not in (None, COMPLETE)}
    if design.where and events:  # a change of arms, or a tombstone, is not a record to pick
        unpicked -= no_unit
    no_unit |= left_out
    for row in selecting.deleted_rows(reader.names, columns) - no_unit if rules.version > 1 else ():
        if not (events and events[row]):
            problems.setdefault(row, selecting.DELETED)
    if unit_ids is not None and first.needs_ids and None in unit_ids:
        for row in {row for row, found in enumerate(unit_ids) if found is None} - no_unit:
            problems.setdefault(row, Problem(NO_ID, design.id))
    elif unit_ids and events and None in unit_ids:  # a placeholder completes a job that is unknown, as any id may
        spelt = role("id", ids.exact_id, _odd_ids) or unit_ids
        unit_ids = [found or (spelt[row] if events[row] == COMPLETE else None) for row, found in enumerate(unit_ids)]

    decimal, strata_cells = design.decimal or first.decimal, None
    if strata:
        strata_cells = strata.reader.read(
            list(map(column_named, strata.reader.names)), decimal, problems.keys() | no_unit
        )
        problems |= strata_cells.problems
    cells = reader.read(columns, decimal, problems.keys() | no_unit)
    cells.problems |= problems
    return Reading(size, cells, unit_ids, events, assigned, eligible, times, strata_cells, passed_over, unpicked)


def _odd_ids(column: Column) -> tuple[list[Any], Iterable[int]]:
    return ids.texts_and_doubts(column) or _every_row(column)


def _name_of(value: Any) -> str | None:
    return values.text_of(value).strip() or None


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
