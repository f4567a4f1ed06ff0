"""What the readers of every format have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from streambal.engine.records.batch import Batch, Position
from streambal.features.names import Header
from streambal.features.sampling import Sample

from .framing import LINE, Frames


class TextHeader(NamedTuple):
    """How delimited text began, so that it can go out the same."""

    delimiter: str
    line: bytes
    had_mark: bool  # a byte-order mark


class Reader(ABC):
    """An opened input whose header has been read."""

    usual_output = "csv"  # the format that its records go out in, unless another is named
    is_matrix = False  # whether every column is a number to balance, unless some are named
    decimal: str | None = None  # the decimal mark, if the input shows it
    text_header: TextHeader | None = None
    names: list[str]  # of the top-level columns
    reserved: Sequence[str] = ()  # the fields that the output adds

    @abstractmethod
    def require(self, wanted: Sequence[str]) -> None:
        """Raise an InputError if a column is not there, or is plainly not what it would be taken for."""

    @abstractmethod
    def batches(self, wanted: Sequence[str], position: Position) -> Iterator[Batch]:
        """The records after `position`, with the wanted columns already parsed. Checks the position at once."""

    @abstractmethod
    def schema(self) -> Any:
        """The Arrow schema for writing these records to a typed format."""

    def has(self, name: str) -> bool:
        return name in Header(self.names)

    def sample(self, columns: Sequence[str]) -> Sample:
        """These columns' first values, where looking ahead cannot depend on timing."""
        return {}

    def tables(self) -> Iterator[Any] | None:
        """The records again from the start, as Arrow tables, if the input cannot change and is quick to read."""
        return None

    def progress(self) -> tuple[int, int] | None:
        """Work done and work in all, where known."""
        return None

    def notes(self) -> list[str]:
        """What was passed over, for the user to know."""
        return []


class TextBatch(Batch):
    """Records that can be written back as the bytes that they came as."""

    def __init__(self, source: str, frames: Frames, counts: str = "line") -> None:
        self.frames, self._source, self._counts = frames, source, counts

    def __len__(self) -> int:
        return len(self.frames)

    def raw(self, row: int) -> bytes:
        return self.frames.raw(row)

    def place(self, row: int) -> str:
        return f"{self._source}, {self._counts} {self.frames.table[LINE, row]}"

    def position(self, rows: int) -> Position:
        return self.frames.position(rows) | {"decimal": self.decimal}


def unique_names(names: Sequence[str]) -> list[str]:
    """For formats that cannot hold two columns of one name."""
    taken: dict[str, None] = {}
    for name in names:
        candidate, copy = name, 1
        while candidate in taken:
            copy += 1
            candidate = f"{name}_{copy}"
        taken[candidate] = None
    return list(taken)
