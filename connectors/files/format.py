"""What a file format is. Each is a file in `formats`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from streambal.config import FileSettings
from streambal.engine.records.batch import Position
from streambal.engine.records.fields import AddedFields
from streambal.engine.running.protocols import Sink

from .chunks import Input
from .output import Output
from .reader import Reader


class Opened(NamedTuple):
    """An input, for a format to read."""

    source: Input
    chunks: Iterator[bytes]  # from its start; in UTF-8 for a text format
    settings: FileSettings
    wanted: Sequence[str]


class Target(NamedTuple):
    """An output, for a format to write."""

    settings: FileSettings
    fields: AddedFields
    position: Position
    reader: Reader | None  # None where the records have no fixed columns
    append: bool
    was_named: bool  # whether the user chose this format

    def output(self) -> Output:
        durable = bool(self.settings.state) or self.append
        return Output(self.settings.output, self.position, durable=durable, append=self.append)


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Opened], Reader]
    write: Callable[[Target], Sink] | None = None
    magic: tuple[bytes, ...] = ()  # a format that has any is binary, and needs a whole, ordinary file
    # For text: whether a file is of this format, from its start and the format that its name suggests.
    claims: Callable[[bytes, str | None], bool] = lambda head, named: False
    needs_columns: bool = True  # whether it can only be written from records with fixed columns
    unfinished_suffix: str = ""  # of the file that a run with state writes until it stops
    # Where the arms are not in a column of their own name: that column, and the arm that a value stands for.
    arm_column: Callable[[str], str] | None = None
    arm_of: Callable[[str, FileSettings], str] = lambda value, settings: value
