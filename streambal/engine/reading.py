"""Reading spans of records into cells and instructions, without changing anything."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from streambal.config import ArmChange, Design, validated
from streambal.engine.protocols import Role, Span
from streambal.errors import ConfigError, InputError, shown
from streambal.features import arrow, values
from streambal.features.cells import CellReader, Cells, Column, Problem

COMPLETE: Literal["complete"] = "complete"
SKIP: Literal["skip"] = "skip"
Event = Literal["complete", "skip"] | ArmChange | None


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

    @property
    def problems(self) -> dict[int, Problem]:
        return self.cells.problems


def read_spans(spans: Sequence[Span], design: Design, reader: CellReader) -> Reading:
    problems: dict[int, Problem] = {}
    size = 0
    for batch, start, stop in spans:
        problems |= {size + row - start: problem for row, problem in batch.problems.items() if start <= row < stop}
        size += stop - start

    def gathered(columns: list[Column]) -> Column:
        whole = (c if s.size == len(c) else c[s.start : s.stop] for c, s in zip(columns, spans, strict=True))
        return arrow.joined(list(whole))

    def role(name: Role, meaning: Callable[[Any], Any]) -> list[Any] | None:
        column = getattr(design, name)
        parts = [span.batch.control(name, column) for span in spans]
        if all(part is None for part in parts):
            return None
        parts = [[None] * len(span.batch) if part is None else part for part, span in zip(parts, spans, strict=True)]
        meanings = []
        for row, value in enumerate(arrow.as_list(gathered(parts))):
            try:
                meanings.append(meaning(value))
            except (InputError, ConfigError) as error:
                problems.setdefault(row, Problem(str(error), column or name))
                meanings.append(None)
        return meanings

    ids, events = role("id", values.id_of), role("event", _event_of)
    assigned, eligible = role("assigned", _name_of), role("eligible", _names_of)
    times = role("time", _time_of) if design.expire_after else None
    no_unit = {row for row, event in enumerate(events or ()) if event not in (None, COMPLETE)}
    if ids is not None and spans[0].batch.needs_ids and None in ids:
        for row in {row for row, found in enumerate(ids) if found is None} - no_unit:
            problems.setdefault(row, Problem("the id is missing", design.id))

    columns = [gathered([span.batch.column(name) for span in spans]) for name in reader.names]
    cells = reader.read(columns, design.decimal or spans[0].batch.decimal, problems.keys() | no_unit)
    cells.problems |= problems
    return Reading(size, cells, ids, events, assigned, eligible, times)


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
