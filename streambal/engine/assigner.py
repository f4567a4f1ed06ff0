"""`Assigner`: records in, arms out."""

import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from streambal.config import ArmChange, Design, RunSettings, validated
from streambal.config.design import SETTLED_BY_FIRST_RUN
from streambal.engine.records.batch import Assignment, Batch, Outcome
from streambal.engine.records.calls import Requests
from streambal.engine.records.fields import AddedFields
from streambal.engine.records.reading import COMPLETE
from streambal.engine.records.tabular import TableBatch
from streambal.engine.responder import Responder
from streambal.errors import ConfigError, InputError, shown, suggestion
from streambal.features.names import field_of, misspelling, records_of

_OPTIONS = {*Design.model_fields, "change_arms", "block_wait", "proposals", "arm_column"} - set(SETTLED_BY_FIRST_RUN)


class Assigner:
    """Assigns dicts or the rows of a data frame, with sticky ids, phases and completions.

    Args:
        columns: The fields to balance.
        state: A folder, or a postgresql:// URL that several processes may share. With one, every answer is
            durable before it is returned, and a new Assigner resumes.
        settings: Any setting of the design, such as arms, preset, policy, seed and id; see docs/settings.md.

    One assigner may be shared between threads.
    """

    def __init__(self, columns: Sequence[str], *, state: str | os.PathLike[str] | None = None, **settings: Any) -> None:
        for name in settings.keys() - _OPTIONS:
            raise ConfigError(f"{name}: no such setting{suggestion(name, _OPTIONS)}")
        folder = None if state is None else os.fspath(state)
        self._responder = Responder(validated(RunSettings, settings | {"columns": columns, "state": folder}))
        self._id_of = self._responder.id_of
        self._id_column = self._responder.settings.id
        self._lock = threading.Lock()

    def assign(
        self, record: Mapping[str, Any], *, id: str | int | None = None, eligible: Iterable[str] | None = None
    ) -> Assignment:
        """An id seen before gets its first answer. `eligible` limits a job to those workers."""
        if eligible is None and type(record) is dict:
            unit_id = field_of(record, self._id_column) if id is None and self._id_column else id
            if unit_id is None or (unit_id := self._usable_id(unit_id)):
                with self._lock:
                    answer = self._responder.assign_one(record, unit_id)
                if answer:
                    return answer
        controls: dict[str, list[Any]] = {} if id is None else {"id": [id]}
        if eligible is not None:
            controls["eligible"] = [eligible if isinstance(eligible, str) else list(eligible)]
        return self._submit([record], controls)[0]

    def assign_many(self, records: Any) -> list[Assignment]:
        """The same as one `assign` a record, for dicts or a data frame. A bad value means that none is assigned."""
        return self._submit(records_of(records), {})

    def assign_table(self, table: Any) -> Any:
        """A copy of a pandas, polars or Arrow table, with the added columns. After a bad value, none is assigned."""
        batch, settings = TableBatch(table), self._responder.settings
        fields = AddedFields.avoiding(batch.header, settings)
        return batch.with_answers(fields, self._answer(batch) if len(batch) else Outcome.unanswered(0, {}))

    def adopt(self, record: Mapping[str, Any], arm: str, *, id: str | int | None = None) -> Assignment:
        """Count a unit that was given its arm elsewhere."""
        return self._submit([record], {"assigned": [arm]} | ({} if id is None else {"id": [id]}))[0]

    def lookup(self, id: str | int) -> Assignment | None:
        with self._lock:
            return self._responder.lookup(self._id_of(id) or "")

    def forget(self, id: str | int) -> bool:
        """Erase an id from the state. False if it was not known. If it returns, it is a new unit."""
        unit_id = self._id_of(id)
        with self._lock:
            return unit_id is not None and self._responder.forget(unit_id)

    def complete(self, id: str | int, actual: Mapping[str, float] | None = None) -> bool:
        """Release a job's demand. False, with no load changed, if the job is unknown, finished or expired."""
        unit_id = self._usable_id(id)
        if unit_id and not actual:
            with self._lock:
                answer = self._responder.complete_one(unit_id)
            if answer:
                return answer.status == "released"
        return self._submit([actual or {}], {"id": [id], "event": [COMPLETE]})[0].status == "released"

    def set_arms(
        self, arms: int | Mapping[str, float], capacity: Mapping[str, Mapping[str, float]] | None = None
    ) -> None:
        """Replace the weights. Weight 0 drains an arm, and a worker that is left out is removed."""
        self._submit([{}], {"event": [validated(ArmChange, {"arms": arms, "capacity": capacity or {}})]})

    def status(self) -> dict[str, Any]:
        """Counters, discrepancy, and each arm's count, totals, imbalance and load."""
        with self._lock:
            self._responder.refresh()
            self._responder.tick()
            return self._responder.runner.status().as_json()

    def close(self) -> None:
        with self._lock:
            self._responder.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _usable_id(self, value: Any) -> str | None:
        try:
            return self._id_of(value)
        except InputError:
            return None  # the batch path says what is wrong, and where

    def _submit(self, records: list[Any], controls: dict[str, list[Any]]) -> list[Assignment]:
        for row, record in enumerate(records):
            if not isinstance(record, Mapping):
                raise InputError(f"record {row} must be a dict, not {shown(record)}")
        if not records:
            return []
        if mistake := misspelling(records[0], self._responder.settings.columns):
            raise InputError(mistake)
        outcome = self._answer(Requests(records, controls))
        return [outcome.answers[code] for code in outcome.codes.tolist()]

    def _answer(self, batch: Batch) -> Outcome:
        with self._lock:
            outcome = self._responder.submit(batch, all_or_none=len(batch) > 1)
        if outcome.problems:
            row, others = min(outcome.problems), "; the other records were assigned" * bool(outcome.codes.max() >= 0)
            raise InputError(outcome.problems[row].at(batch.place(row)) + others)
        return outcome
