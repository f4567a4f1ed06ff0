"""Reading chosen columns of a file, for `verify`, `analyze` and `report`."""

from collections.abc import Iterator, Sequence

from streambal.config import FileSettings
from streambal.engine.records.batch import Batch

from .chunks import Input
from .opening import open_reader


def read_columns(
    settings: FileSettings, path: str, wanted: Sequence[str], optional: Sequence[str] = ()
) -> Iterator[tuple[Batch, list[str]]]:
    """Each batch, with those of the optional columns that the file has."""
    source = Input(path)
    with source.file:
        reader = open_reader(source, settings, wanted)
        reader.require(wanted)
        present = [name for name in optional if reader.has(name)]
        for batch in reader.batches(list(dict.fromkeys([*wanted, *present])), None):
            yield batch, present
