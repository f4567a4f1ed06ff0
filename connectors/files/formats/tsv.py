"""Text separated by tabs."""

from ..delimited_sink import DelimitedSink
from ..format import Format
from .csv import DelimitedReader

FORMAT = Format(
    "tsv", ("tsv", "tab"), lambda opened: DelimitedReader(opened, "\t"), lambda target: DelimitedSink(target, "\t")
)
