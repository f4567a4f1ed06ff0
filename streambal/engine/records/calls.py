"""Records from callers that wait for their answers."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from streambal.engine.records.batch import Records, Role
from streambal.features.cells import Column


class Requests(Records):
    """Records that arrive now, so the wall clock is their time unless they carry one."""

    needs_ids = False
    may_forget = True

    def __init__(self, records: Sequence[Mapping[str, Any]], controls: Mapping[str, list[Any]] | None = None) -> None:
        super().__init__(records, controls)
        self._now = time.time()

    def control(self, role: Role, name: str | None) -> Column | None:
        return [self._now] * len(self) if role == "time" and name is None else super().control(role, name)


class Call(NamedTuple):
    """One request to the service. Its roles come apart from its features."""

    features: Mapping[str, Any]
    id: str | int | None = None
    eligible: list[str] | None = None
    assigned: str | None = None
    event: Any = None


class Calls(Requests):
    def __init__(self, calls: Sequence[Call]) -> None:
        features, *roles = zip(*calls, strict=True)
        super().__init__(features)
        self.calls, self._roles = calls, dict(zip(Call._fields[1:], roles, strict=True))

    def control(self, role: Role, name: str | None) -> Column | None:
        if role == "time":
            return super().control(role, None)
        values = self._roles[role]
        return None if values.count(None) == len(values) else list(values)
