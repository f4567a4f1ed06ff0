"""What each record of a batch does to a stream: a new unit, a repeat, a completion or a change of arms."""

import itertools
from typing import Self

import numpy as np

from streambal.arrays import Ints
from streambal.config import ArmChange
from streambal.engine.allocation.allocator import NO_ROOM, Allocated, Units
from streambal.engine.records.batch import Assignment, Outcome
from streambal.engine.records.reading import COMPLETE, FORGET, SKIP, Reading
from streambal.engine.state.tables import Unit
from streambal.engine.stream import Stream
from streambal.errors import ConfigError, InputError, shown, suggestion
from streambal.features.cells import Problem
from streambal.online.walk import NO_STRATA

_NO_ARM = Assignment("", status="ignored")


class BatchStep:
    """Applies a reading's rows in order. If it stops at a bad one, `end`, the rest leave no trace."""

    def __init__(self, stream: Stream, reading: Reading, *, stop_at_problem: bool, keep_vectors: bool = False) -> None:
        self._stream, self._reading = stream, reading
        self._stop_at_problem, self._keep_vectors = stop_at_problem, keep_vectors
        self.outcome = Outcome(np.full(reading.size, -1), problems=reading.problems)
        self.end = min(reading.problems, default=reading.size) if stop_at_problem else reading.size
        self.allocated: list[tuple[Ints, Allocated, dict[str, float]]] = []  # rows, what they got, the weights then
        self._waiting: list[int] = []  # plain new units, which go to the allocator together
        self._earlier: dict[str, Unit] = {}  # the ids that came before this batch
        self._first_rows: dict[str, int] = {}  # and those that came in it
        self._repeats: list[tuple[int, str]] = []
        self._answers_at: tuple[list[Assignment], int] = ([], 0)
        self._codes: dict[Assignment, int] = {}

    def run(self) -> Self:
        self._visit_rows()
        self._answer_repeats()
        self._stream.encoder.settle(self._reading.cells, self.end)
        self._stream.counters["records"] += self.end
        reading = self._reading
        for name, rows in (
            ("rejected", reading.problems),
            ("passed_over", reading.passed_over),
            ("unpicked", reading.unpicked),
        ):
            self._stream.counters[name] += sum(row < self.end for row in rows)
        return self

    def _visit_rows(self) -> None:
        reading, are_new = self._reading, True
        if reading.ids is not None:
            distinct = dict.fromkeys(reading.ids)
            distinct.pop(None, None)
            self._earlier = self._stream.tables.find(list(distinct))  # type: ignore[arg-type]
            are_new = not self._earlier and len(distinct) == reading.size
        left_out = reading.passed_over | reading.unpicked
        for row in reading.unpicked:
            self._answer(row, _NO_ARM)
        if are_new and not (reading.events or reading.assigned or reading.eligible or reading.times):
            rows, bad = np.arange(self.end), [row for row in (*reading.problems, *left_out) if row < self.end]
            self._allocate(np.delete(rows, bad) if bad else rows)
            return
        for row in range(self.end):
            if row < self.end and row not in reading.problems and row not in left_out:
                try:
                    self._step(row)
                except (InputError, ConfigError) as error:
                    self._refuse(row, Problem(str(error), self._role_at_fault(row)))
        self._flush()

    def _step(self, row: int) -> None:
        reading, stream = self._reading, self._stream
        unit_id = reading.ids[row] if reading.ids else None
        event = reading.events[row] if reading.events else None
        assigned = reading.assigned[row] if reading.assigned else None
        eligible = reading.eligible[row] if reading.eligible else None
        moment = reading.times[row] if reading.times else None
        if event == SKIP:
            self._answer(row, _NO_ARM)
            return
        is_plain = event is None and assigned is None and eligible is None and moment is None
        # An id's first record has to be settled before its second, unless nothing can refuse it.
        if not is_plain or (stream.allocator.may_refuse and unit_id in self._first_rows):
            self._flush()
        if row >= self.end:
            return
        if moment is not None:
            try:
                stream.check_time(moment)
            except InputError as error:
                self._refuse(row, Problem(str(error), stream.design.time))
                return
            stream.expire(moment.seconds, unit_id)
        if isinstance(event, ArmChange):
            stream.allocator.change(event)
            self._answer(row, Assignment("", None, stream.allocator.phase, "changed"))
        elif event == FORGET:
            self._answer_repeats()
            self._repeats.clear()
            self._earlier.pop(unit_id or "", None)
            self._first_rows.pop(unit_id or "", None)
            self._answer(row, Assignment("", status="forgotten") if stream.forget(unit_id or "") else _NO_ARM)
        elif event == COMPLETE:
            if unit_id is None:
                stream.allocator.release(None, {})  # where there are no jobs at all, that is the thing to say
                raise InputError("a completion needs its job's id; name the id column with --id")
            self._answer(row, stream.complete(unit_id, reading.amounts(row, stream.design.columns)))
        elif not (unit_id is not None and self._is_repeat(row, unit_id)):
            if unit_id is not None:
                self._first_rows[unit_id] = row
            if is_plain:
                self._waiting.append(row)
            else:
                self._allocate(np.array([row]), assigned, eligible)

    def _is_repeat(self, row: int, unit_id: str) -> bool:
        """If it is, it gets its answer."""
        if not (unit_id in self._earlier or self._has_come(unit_id)):
            return False
        if not self._stream.design.reuse_ids:
            self._repeats.append((row, unit_id))
            return True
        unit = self._stream.holder_of(unit_id)
        if unit:
            self._answer(row, unit.repeated())
            self._stream.counters["repeats"] += 1
        return unit is not None

    def _has_come(self, unit_id: str) -> bool:
        return unit_id in self._first_rows and self._first_rows[unit_id] not in self._reading.problems

    def _answer_repeats(self) -> None:
        for row, unit_id in self._repeats:
            if row >= self.end:
                break
            if unit := self._earlier.get(unit_id):
                self._answer(row, unit.repeated())
            else:
                first = self.outcome.answers[self.outcome.codes[self._first_rows[unit_id]]]
                self._answer(row, Assignment(first.arm, first.probability, first.phase, "repeat"))
            self._stream.counters["repeats"] += 1

    def _role_at_fault(self, row: int) -> str | None:
        reading, design = self._reading, self._stream.design
        roles = {"event": reading.events, "assigned": reading.assigned, "eligible": reading.eligible}
        return next(
            (getattr(design, role) or role for role, values in roles.items() if values and values[row] is not None),
            None,
        )

    def _flush(self) -> None:
        if self._waiting:
            rows, self._waiting = self._waiting, []
            self._allocate(np.array(rows, dtype=np.int64))

    def _allocate(self, rows: Ints, assigned: str | None = None, eligible: frozenset[str] | None = None) -> None:
        stream, reading, allocator = self._stream, self._reading, self._stream.allocator
        while len(rows) and rows[0] < self.end:
            part = rows[: int(min(len(rows), stream.units_until_next_phase()))]
            if assigned is not None and assigned not in allocator.weights:
                raise InputError(f"{shown(assigned)} is not one of the arms{suggestion(assigned, allocator.names)}")
            units = Units(
                stream.encoder.expand(reading.cells, part),
                stream.strata.indices(reading.strata, part) if stream.strata and reading.strata else NO_STRATA,
                eligible,
                -1 if assigned is None else allocator.names.index(assigned),
                reading.ids is not None,
            )
            for allocated in allocator.allocate(units):
                done, rows = rows[: len(allocated.arms)], rows[len(allocated.arms) :]
                self._note(done, allocated)
                if allocated.refusal:
                    self._turn_away(int(rows[0]), allocated.refusal)
                    rows = rows[1:]
                    break

    def _turn_away(self, row: int, reason: str) -> None:
        if reason != NO_ROOM:
            self._refuse(row, Problem(reason, self._role_at_fault(row)))
            return
        self._answer(row, Assignment("", status=NO_ROOM))
        self._stream.counters[NO_ROOM] += 1
        if self._reading.ids:  # nothing is kept, so that the job can ask again
            self._first_rows.pop(self._reading.ids[row] or "", None)

    def _note(self, rows: Ints, allocated: Allocated) -> None:
        stream, answers = self._stream, self._stream.allocator.answers
        if self._answers_at[0] is not answers:
            self._answers_at = answers, len(self.outcome.answers)
            self.outcome.answers += answers
        self.outcome.codes[rows] = allocated.arms + self._answers_at[1]
        stream.counters["assigned"] += len(rows)
        stream.encoder.count_absent(self._reading.cells, rows)
        if self._keep_vectors and len(rows):
            weights = stream.allocator.weights
            self.allocated.append((rows, Allocated(allocated.vectors, allocated.arms % len(weights)), weights))
        if not (self._reading.ids and len(rows)):
            return
        is_run = rows[-1] - rows[0] + 1 == len(rows)
        ids = self._reading.ids[rows[0] : rows[-1] + 1] if is_run else [self._reading.ids[row] for row in rows.tolist()]
        if allocated.jobs is None:
            for arm in np.unique(allocated.arms).tolist():
                own = itertools.compress(ids, (allocated.arms == arm).tolist())
                stream.tables.add(list(filter(None, own)), answers[arm])
            return
        started = stream.starting_time if stream.design.expire_after else None
        for unit_id, arm, job in zip(ids, allocated.arms.tolist(), allocated.jobs, strict=True):
            if unit_id is not None:
                stream.tables.put_one(Unit(unit_id, answers[arm].arm, None, answers[arm].phase, started, job))

    def _answer(self, row: int, answer: Assignment) -> None:
        code = self.outcome.codes[row] = self._codes.setdefault(answer, len(self.outcome.answers))
        if code == len(self.outcome.answers):
            self.outcome.answers.append(answer)

    def _refuse(self, row: int, problem: Problem) -> None:
        self._reading.problems[row] = problem
        if self._stop_at_problem:
            self.end = min(self.end, row)
