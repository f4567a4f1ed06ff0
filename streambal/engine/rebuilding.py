"""Bringing a state up to a log that has gone further, as after a crash or a restored backup."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from streambal.engine.batch_step import BatchStep
from streambal.engine.records.batch import Assignment, Span
from streambal.engine.records.calls import Call, Calls
from streambal.engine.records.reading import FORGET
from streambal.engine.state.tables import Unit
from streambal.engine.stream import Stream

_LINES = 4096


class Logged(NamedTuple):
    call: Call
    answer: Assignment


def replayed(stream: Stream, lines: Iterable[Logged]) -> bool:
    """Answer the calls again. False, with the stream spoilt, if an arm differs from the logged one."""
    for some in _batches(lines):
        for line, answer in zip(some, _answers(stream, [line.call for line in some]), strict=True):
            if not line.call.event and (not isinstance(answer, Assignment) or answer.arm != line.answer.arm):
                return False
    return True


def adopt(stream: Stream, lines: Iterable[Logged]) -> None:
    """Give each new id its logged arm, as if it had been assigned elsewhere."""
    for call, answer in lines:
        unit_id = stream.id_of(call.id)
        if call.event:
            _answers(stream, [call])
        elif answer.arm and not (unit_id and stream.tables.get(unit_id)):
            _answers(stream, [call._replace(assigned=answer.arm, eligible=None)])
            if unit_id:  # also where the arm has since gone, or a value can no longer be read
                unit = stream.tables.get(unit_id) or Unit(unit_id, answer.arm, None, answer.phase)
                stream.tables.put_one(unit._replace(probability=answer.probability))


def unknown_units(stream: Stream, lines: Iterable[Logged]) -> list[Logged]:
    """The first lines of the ids that the stream lacks, less those that were erased on request."""
    lacking: dict[str, Logged] = {}
    for line in lines:
        if (unit_id := stream.id_of(line.call.id)) is None:
            continue
        if line.call.event == FORGET:
            lacking.pop(unit_id, None)
        elif not line.call.event and line.answer.arm and not stream.tables.get(unit_id):
            lacking.setdefault(unit_id, line)
    return list(lacking.values())


def _batches(lines: Iterable[Logged]) -> Iterator[list[Logged]]:
    rest = iter(lines)
    while some := list(islice(rest, _LINES)):
        yield some


def _answers(stream: Stream, calls: list[Call]) -> list[object]:
    reading = stream.read([Span(Calls(calls), 0, len(calls))])
    return list(BatchStep(stream, reading, stop_at_problem=False).run().outcome.by_row())
