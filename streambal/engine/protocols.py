"""What the engine knows of sources, sinks and stores."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np

from streambal.arrays import Ints
from streambal.features.cells import Column, Problem
from streambal.features.names import fields_of

if TYPE_CHECKING:
    from streambal.config import Settings
    from streambal.engine.tables import Tables

Position = Any  # JSON values, meaningful to the connector alone
Role = Literal["id", "event", "assigned", "eligible", "time"]


@dataclass(frozen=True)
class Assignment:
    """The answer for one record.

    Attributes:
        arm: The arm's name; empty for a control record that concerns no arm.
        probability: The chance that the unit had of this arm, where the design fixes one.
        phase: How many times the weights had changed before the unit was assigned.
        status: "new" or "repeat" for a unit; "released", "ignored" or "changed" for a control record.
    """

    arm: str
    probability: float | None = None
    phase: int | None = None
    status: str = "new"


class Batch(ABC):
    """Records that arrived together."""

    decimal: str | None = None  # the decimal mark, if the source can tell
    needs_ids = True  # whether a record must have an id when the design names an id column
    problems: Mapping[int, Problem] = {}  # rows that could not be decoded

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

    def place(self, row: int) -> str:
        """Where the record is, for messages."""
        return f"record {row}"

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
    """For each row, an index into `answers`, or −1 and an entry in `problems`."""

    codes: Ints
    answers: list[Assignment] = field(default_factory=list)
    problems: dict[int, Problem] = field(default_factory=dict)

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


class Sink(Protocol):
    def write(self, span: Span, outcome: Outcome) -> None:
        """Put out the span's records with their answers, and set the bad ones aside."""

    def position(self) -> Position:
        """Make what was written durable, and say where a restart should continue."""

    def close(self) -> None: ...


class Store(Protocol):
    """A checkpoint and the tables, which commit together."""

    tables: "Tables"
    durable: bool

    def load(self) -> bytes | None: ...

    def commit(self, checkpoint: bytes, source: Position) -> None: ...

    def close(self) -> None:
        """Drop whatever was not committed."""


class Partition(Protocol):
    """An independent stream that this process has been given."""

    number: int
    transactional: bool  # whether its output stays unseen until the commit
    # Defaults for the settings of the same names.
    checkpoint_seconds: float
    on_error: str

    def open_store(self) -> Store: ...

    def start(self, source: Position, sink: Position) -> Sink:
        """Resume reading and writing; both positions are None the first time."""


class Granted(NamedTuple):
    partition: Partition


class Revoked(NamedTuple):
    number: int


class Arrived(NamedTuple):
    number: int
    batch: Batch


class Source(Protocol):
    settings: "Settings"  # with what the source worked out, such as the columns
    finished: bool
    failure: BaseException | None  # why it finished early, raised once the records before it are out
    is_live: bool  # whether records can be slow to come, so that a block must not wait for ever

    def poll(self, timeout: float) -> Iterator[Granted | Revoked | Arrived]:
        """What has happened, waiting at most `timeout` seconds and never to fill a batch."""

    def stop(self) -> None:
        """Take no more input. `poll` still gives what cannot be read again, and then `finished` is set."""

    def recover(self, number: int, error: Exception) -> bool:
        """Whether the source will grant this partition again, so that its work can be redone."""

    def progress(self) -> tuple[int, int] | None:
        """Work done and work in all, where known."""

    def lag(self) -> dict[int, int]:
        """Records waiting in each partition, where known."""

    def close(self) -> None: ...
