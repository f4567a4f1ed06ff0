"""`Assigner`: records in, arms out."""

import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from streambal.config import ArmChange, Design, Settings, validated
from streambal.engine.desk import Desk, Requests
from streambal.engine.lane import described
from streambal.engine.protocols import Assignment
from streambal.engine.reading import COMPLETE
from streambal.errors import ConfigError, InputError, shown, suggestion
from streambal.features.cells import Problem
from streambal.features.names import misspelling, records_of
from streambal.features.values import id_of

_OPTIONS = {*Design.model_fields, "change_arms", "block_wait", "proposals"}


class Assigner:
    """Assigns dicts or the rows of a data frame, with sticky ids, phases and completions.

    Args:
        columns: The fields to balance.
        state: A folder. With one, every answer is durable before it is returned, and a new Assigner resumes.
        settings: Any setting of the design, such as arms, preset, policy, seed and id; see docs/settings.md.

    One assigner may be shared between threads.
    """

    def __init__(self, columns: Sequence[str], *, state: str | os.PathLike[str] | None = None, **settings: Any) -> None:
        for name in settings.keys() - _OPTIONS:
            raise ConfigError(f"{name}: no such setting{suggestion(name, _OPTIONS)}")
        folder = None if state is None else os.fspath(state)
        self._desk = Desk(validated(Settings, settings | {"columns": columns, "state": folder}))
        self._lock = threading.Lock()

    def assign(
        self, record: Mapping[str, Any], *, id: str | int | None = None, eligible: Iterable[str] | None = None
    ) -> Assignment:
        """An id seen before gets its first answer. `eligible` limits a job to those workers."""
        controls: dict[str, list[Any]] = {} if id is None else {"id": [id]}
        if eligible is not None:
            controls["eligible"] = [eligible if isinstance(eligible, str) else list(eligible)]
        return self._submit([record], controls)[0]

    def assign_many(self, records: Any) -> list[Assignment]:
        """The same as one `assign` a record, for dicts or a data frame. A bad value means that none is assigned."""
        return self._submit(records_of(records), {})

    def adopt(self, record: Mapping[str, Any], arm: str, *, id: str | int | None = None) -> Assignment:
        """Count a unit that was given its arm elsewhere."""
        return self._submit([record], {"assigned": [arm]} | ({} if id is None else {"id": [id]}))[0]

    def lookup(self, id: str | int) -> Assignment | None:
        with self._lock:
            return self._desk.lookup(id_of(id) or "")

    def complete(self, id: str | int, actual: Mapping[str, float] | None = None) -> bool:
        """Release a job's demand. False, with no load changed, if the job is unknown, finished or expired."""
        return self._submit([actual or {}], {"id": [id], "event": [COMPLETE]})[0].status == "released"

    def set_arms(
        self, arms: int | Mapping[str, float], capacity: Mapping[str, Mapping[str, float]] | None = None
    ) -> None:
        """Replace the weights. Weight 0 drains an arm, and a worker that is left out is removed."""
        self._submit([{}], {"event": [validated(ArmChange, {"arms": arms, "capacity": capacity or {}})]})

    def status(self) -> dict[str, Any]:
        """Counters, discrepancy, and each arm's count, totals, imbalance and load."""
        with self._lock:
            self._desk.tick()
            return self._desk.lane.status().as_json()

    def close(self) -> None:
        with self._lock:
            self._desk.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _submit(self, records: list[Any], controls: dict[str, list[Any]]) -> list[Assignment]:
        for row, record in enumerate(records):
            if not isinstance(record, Mapping):
                raise InputError(f"record {row} must be a dict, not {shown(record)}")
        if not records:
            return []
        if mistake := misspelling(records[0], self._desk.settings.columns):
            raise InputError(mistake)
        batch = Requests(records, controls)
        with self._lock:
            problems = self._desk.problems(batch) if len(records) > 1 else {}
            answers = [] if problems else self._desk.submit(batch)
        problems |= {row: answer for row, answer in enumerate(answers) if isinstance(answer, Problem)}
        if problems:
            others = "; the other records were assigned" if len(answers) > 1 else ""
            raise InputError(described(batch.place(min(problems)), problems[min(problems)]) + others)
        return [answer for answer in answers if isinstance(answer, Assignment)]
