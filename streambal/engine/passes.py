"""What each record does to a stream: a new unit, a repeat, a completion or a change of arms."""

from typing import Self

import numpy as np

from streambal.arrays import Ints
from streambal.config import ArmChange
from streambal.engine.dealer import Dealt
from streambal.engine.protocols import Assignment, Outcome
from streambal.engine.reading import COMPLETE, SKIP, Reading
from streambal.engine.stream import Stream
from streambal.engine.tables import Unit
from streambal.engine.workers import Workers
from streambal.errors import ConfigError, InputError, shown, suggestion
from streambal.features.cells import Problem

_UNPLACEABLE = "no eligible worker is active and has every resource that this job needs"


class Pass:
    """Applies a reading's rows in order. If it stops at a bad one, `end`, the rest leave no trace."""

    def __init__(self, stream: Stream, reading: Reading, *, stop_at_problem: bool, keep_vectors: bool = False) -> None:
        self._stream, self._reading = stream, reading
        self._stop_at_problem, self._keep_vectors = stop_at_problem, keep_vectors
        self.outcome = Outcome(np.full(reading.size, -1), problems=reading.problems)
        self.end = min(reading.problems, default=reading.size) if stop_at_problem else reading.size
        self.dealt: list[tuple[Ints, Dealt, dict[str, float]]] = []  # rows, what they got, the weights then
        self._waiting: list[int] = []
        self._waiting_ids: set[str] = set()
        self._known: dict[str, Unit] = {}
        self._answers_at: tuple[list[Assignment], int] = ([], 0)

    def run(self) -> Self:
        self._visit_rows()
        self._stream.encoder.reader.settle(self._reading.cells, self.end)
        self._stream.counters["records"] += self.end
        self._stream.counters["rejected"] += sum(row < self.end for row in self._reading.problems)
        return self

    def _visit_rows(self) -> None:
        """Runs of plain new units wait, and go to the dealer together."""
        reading = self._reading
        if reading.ids is None and not (reading.events or reading.assigned or reading.eligible):
            rows = np.arange(self.end)
            self._deal(
                np.delete(rows, [row for row in reading.problems if row < self.end]) if reading.problems else rows
            )
            return
        self._known = self._stream.tables.find([unit_id for unit_id in reading.ids or () if unit_id is not None])
        for row in range(self.end):
            if row < self.end and row not in reading.problems:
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
            self._answer(row, Assignment("", status="ignored"))
            return
        is_plain = event is None and assigned is None and eligible is None and moment is None
        if is_plain and unit_id not in self._waiting_ids and unit_id not in self._known:
            self._waiting.append(row)
            if unit_id is not None:
                self._waiting_ids.add(unit_id)
            return
        if not is_plain or unit_id in self._waiting_ids or isinstance(stream.dealer, Workers):  # which can refuse
            self._flush()
        if row >= self.end:
            return
        if moment is not None:
            stream.expire(moment)
        if isinstance(event, ArmChange):
            stream.dealer.change(event)
            self._answer(row, Assignment("", None, stream.dealer.phase, "changed"))
        elif event == COMPLETE:
            self._complete(row, unit_id)
        elif unit_id in self._known:
            unit = self._known[unit_id]
            stream.counters["repeats"] += 1
            self._answer(row, Assignment(unit.arm, unit.probability, unit.phase, "repeat"))
        else:
            self._deal(np.array([row]), assigned, eligible)

    def _role_at_fault(self, row: int) -> str | None:
        reading, design = self._reading, self._stream.design
        roles = {"event": reading.events, "assigned": reading.assigned, "eligible": reading.eligible}
        return next(
            (getattr(design, role) or role for role, values in roles.items() if values and values[row] is not None),
            None,
        )

    def _flush(self) -> None:
        rows, self._waiting, self._waiting_ids = self._waiting, [], set()
        self._deal(np.array(rows, dtype=np.int64))

    def _complete(self, row: int, unit_id: str | None) -> None:
        stream, cells = self._stream, self._reading.cells
        if not isinstance(stream.dealer, Workers):
            raise InputError("completions need the load preset with the greedy policy")
        if unit_id is None:
            raise InputError("a completion needs its job's id; name the id column with --id")
        unit = stream.tables.find([unit_id]).get(unit_id)
        columns = enumerate(stream.design.columns)
        actual = {name: float(cells.amounts[j, row]) for j, name in columns if cells.codes[j, row] == j}
        released = unit is not None and stream.release(unit, actual)
        stream.counters["completed" if released else "ignored_completions"] += 1
        self._answer(row, Assignment(unit.arm if unit else "", status="released" if released else "ignored"))

    def _deal(self, rows: Ints, assigned: str | None = None, eligible: frozenset[str] | None = None) -> None:
        stream, dealer = self._stream, self._stream.dealer
        if eligible is not None and not isinstance(dealer, Workers):
            raise InputError("eligible workers need the load preset with the greedy policy")
        while len(rows) and rows[0] < self.end:
            part = rows[: int(min(len(rows), stream.units_until_next_phase()))]
            if assigned is not None and assigned not in dealer.weights:
                raise InputError(f"{shown(assigned)} is not one of the arms{suggestion(assigned, dealer.names)}")
            forced = -1 if assigned is None else dealer.names.index(assigned)
            if isinstance(dealer, Workers):
                rows = rows[self._place_jobs(dealer, part, eligible, forced) :]
                continue
            chunks, done = stream.encoder.expand(self._reading.cells, part), 0
            for dealt in dealer.deal(chunks) if forced < 0 else (dealer.adopt(chunk, forced) for chunk in chunks):
                self._note(part[done : done + len(dealt.arms)], dealt)
                done += len(dealt.arms)
            rows = rows[done:]

    def _place_jobs(self, workers: Workers, rows: Ints, eligible: frozenset[str] | None, forced: int) -> int:
        """Returns how many rows it dealt with: all, or those up to one that no worker can take."""
        encoder, done = self._stream.encoder, 0
        for demands in encoder.expand(self._reading.cells, rows):
            chosen = workers.place(demands, eligible, forced)
            placed = demands[: len(chosen)]
            jobs = list(map(workers.job, chosen.tolist(), placed.tolist())) if self._reading.ids else None
            self._note(rows[done : done + len(placed)], Dealt(encoder.scaler.scale(placed), chosen[:, 0]), jobs)
            done += len(placed)
            if len(placed) < len(demands):
                self._refuse(int(rows[done]), Problem(_UNPLACEABLE, self._role_at_fault(int(rows[done]))))
                return done + 1
        return done

    def _note(self, rows: Ints, dealt: Dealt, jobs: list[str] | None = None) -> None:
        stream, answers = self._stream, self._stream.dealer.answers
        if self._answers_at[0] is not answers:
            self._answers_at = answers, len(self.outcome.answers)
            self.outcome.answers += answers
        self.outcome.codes[rows] = dealt.arms + self._answers_at[1]
        stream.counters["assigned"] += len(rows)
        if self._keep_vectors and len(rows):
            weights = stream.dealer.weights
            self.dealt.append((rows, Dealt(dealt.vectors, dealt.arms % len(weights)), weights))
        if ids := self._reading.ids:
            started = stream.clock if jobs and stream.design.expire_after else None
            units = [
                Unit(
                    unit_id,
                    (answer := answers[arm]).arm,
                    answer.probability,
                    answer.phase,
                    started,
                    jobs[i] if jobs else None,
                )
                for i, (row, arm) in enumerate(zip(rows.tolist(), dealt.arms.tolist(), strict=True))
                if (unit_id := ids[row]) is not None
            ]
            stream.tables.put(units)
            self._known.update((unit.id, unit) for unit in units)

    def _answer(self, row: int, answer: Assignment) -> None:
        self.outcome.codes[row] = len(self.outcome.answers)
        self.outcome.answers.append(answer)

    def _refuse(self, row: int, problem: Problem) -> None:
        self._reading.problems[row] = problem
        if self._stop_at_problem:
            self.end = min(self.end, row)
