"""Text separated by tabs."""

from ..format import Format
from .csv import DelimitedReader, DelimitedSink

FORMAT = Format(
    "tsv", ("tsv", "tab"), lambda opened: DelimitedReader(opened, "\t"), lambda target: DelimitedSink(target, "\t")
)
