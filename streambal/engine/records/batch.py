"""Records that arrived together, and the answers that they get."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from streambal.arrays import Ints
from streambal.features.cells import Column, Problem
from streambal.features.names import fields_of

Position = Any  # JSON values, meaningful to the connector alone
Role = Literal["id", "event", "assigned", "eligible", "time"]


@dataclass(frozen=True)
class Assignment:
    """The answer for one record.

    Attributes:
        arm: The arm's name; empty for a record that got none.
        probability: The chance that the unit had of this arm, where the design fixes one.
        phase: How many times the weights had changed before the unit was assigned.
        status: "new" or "repeat" for a unit, or "no_room" for a job that fits nowhere; "released", "ignored" or
            "changed" for a control record.
    """

    arm: str
    probability: float | None = None
    phase: int | None = None
    status: str = "new"


class Batch(ABC):
    """Records that arrived together."""

    decimal: str | None = None  # the decimal mark, if the source can tell
    needs_ids = True  # whether a record must have an id when the design names an id column
    may_forget = False  # whether "forget" is an event here
    first_row = 0  # among all the rows of a table that comes in several batches
    has_binary_ids = False  # whether its ids are bytes, which no spreadsheet has respelt
    problems: Mapping[int, Problem] = {}  # rows that could not be decoded
    passed_over: Collection[int] = ()  # rows that are not records, and are left out of the output

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def column(self, name: str) -> Column: ...

    @abstractmethod
    def record(self, row: int) -> Mapping[str, Any]:
        """The whole record, for a sink of another format."""

    def raw(self, row: int) -> bytes | None:
        """The record as it arrived, if it came as bytes."""
        return None

    def is_tombstone(self, row: int) -> bool:
        """Whether the record deletes a key, and so goes out with no arm."""
        return False

    def arrow_table(self) -> Any:
        """The whole records as an Arrow table, if they have fixed columns."""
        return None

    def extended(self, syntax: str, start: int, codes: Ints, suffixes: Sequence[bytes]) -> Any:
        """If the records came as text in this syntax, their own bytes from row `start`, each with the fields
        that its code picks, or left out for −1."""
        return None

    def place(self, row: int) -> str:
        """Where the record is, for messages."""
        return f"record {self.first_row + row}"

    def position(self, rows: int) -> Position:
        """Where the source resumes after this many of the rows."""
        return None

    def control(self, role: Role, name: str | None) -> Column | None:
        """The values in a role, which the design says are in column `name`."""
        return None if name is None else self.column(name)


class Records(Batch):
    """A batch of mappings. `controls` gives values by role, for callers that keep them apart from features."""

    def __init__(self, records: Sequence[Mapping[str, Any]], controls: Mapping[str, list[Any]] | None = None) -> None:
        self._records, self._controls = records, controls or {}

    def __len__(self) -> int:
        return len(self._records)

    def column(self, name: str) -> Column:
        return fields_of(self._records, name)

    def record(self, row: int) -> Mapping[str, Any]:
        return self._records[row]

    def control(self, role: Role, name: str | None) -> Column | None:
        return self._controls[role] if role in self._controls else super().control(role, name)


class Span(NamedTuple):
    batch: Batch
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


@dataclass
class Outcome:
    """For each row, an index into `answers`, or −1 for a row that is in `problems` or is not a record."""

    codes: Ints
    answers: list[Assignment] = field(default_factory=list)
    problems: dict[int, Problem] = field(default_factory=dict)

    @classmethod
    def unanswered(cls, size: int, problems: dict[int, Problem]) -> "Outcome":
        return cls(np.full(size, -1), problems=problems)

    def by_row(self) -> list[Assignment | Problem]:
        return [self.answers[code] if code >= 0 else self.problems[row] for row, code in enumerate(self.codes.tolist())]

    def rendered(self, render: Callable[[Assignment], bytes]) -> list[bytes]:
        """Each answer as bytes, or left empty if no row has it."""
        used = np.bincount(self.codes + 1, minlength=len(self.answers) + 1)[1:].tolist()
        known: dict[Assignment, bytes] = {}
        return [
            known.get(answer) or known.setdefault(answer, render(answer)) if count else b""
            for answer, count in zip(self.answers, used, strict=True)
        ]

    def part(self, start: int, stop: int) -> "Outcome":
        problems = {row - start: problem for row, problem in sorted(self.problems.items()) if start <= row < stop}
        return Outcome(self.codes[start:stop], self.answers, problems)
