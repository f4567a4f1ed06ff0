"""Reading many JSON objects at once with pyarrow, where that gives what reading each would."""

from collections.abc import Container, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.json

from streambal.config import Design
from streambal.errors import InputError
from streambal.features import arrow
from streambal.features.names import folded

from . import jsontext

WORTH_ARROW = 64  # records; below this its set-up costs more than it saves
_ARROW_TYPES = {str: pa.string(), float: pa.float64(), int: pa.float64(), bool: pa.bool_()}


def float_columns(design: Design) -> set[str]:
    """Only these may be read as floats; a large integer that is an id or a category must stay whole."""
    return set(design.columns) - {design.id, *design.categorical, *design.strata}


def regular_columns(
    lines: Any, count: int, first: bytes, wanted: Sequence[str], floats: Container[str], reserved: Sequence[str]
) -> dict[str, Any]:
    """The wanted columns of `count` lines, typed as in the first. Empty if anything is irregular."""
    try:
        record = jsontext.parse_object(first)
        kinds = {
            name: pa.int64()
            if type(record[name]) in (int, float) and name not in floats
            else _ARROW_TYPES[type(record[name])]
            for name in wanted
        }
        parsed = pyarrow.json.read_json(
            pa.BufferReader(lines),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(lines) + 1),
            pyarrow.json.ParseOptions(explicit_schema=pa.schema(kinds)),
        )
    except (InputError, KeyError, pa.ArrowException):
        return {}
    spellings = {folded(name) for name in wanted}
    others = [name for name in parsed.column_names if name not in kinds]
    if parsed.num_rows != count or any(name in reserved or folded(name) in spellings for name in others):
        return {}
    return {name: arrow.joined(parsed[name].chunks) for name in wanted}
