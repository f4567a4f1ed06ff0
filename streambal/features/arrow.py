"""Moving between Arrow arrays and numpy.

It goes by buffers, because pyarrow's own converters import pandas where it is installed, which takes
longer than a small run.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import _compute

from streambal.arrays import Bytes, Floats, Ints
from streambal.errors import InputError
from streambal.features.values import UNSURE

_PLAIN_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_TEXT_TYPES = (pa.string(), pa.large_string())
# Where a point may not be a decimal mark, it is spoilt so that the cell is read by the full rules.
_RESPELLINGS: dict[str | None, Any] = {",": ((".", "!"), (",", ".")), UNSURE: ((".", "!"),)}


def _call(function: str, *arguments: Any, options: Any = None) -> Any:
    # pyarrow.compute builds hundreds of wrappers as it is imported; these are the same kernels.
    return _compute.call_function(function, list(arguments), options)


def cast(array: Any, kind: Any) -> Any:
    return _call("cast", array, options=_compute.CastOptions(kind, allow_float_truncate=True))


def from_numpy(array: Any) -> Any:
    flat = np.ascontiguousarray(array)
    return pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)])


def to_numpy(array: Any, dtype: Any) -> Any:
    """A view of the values; those under nulls are arbitrary."""
    return np.frombuffer(array.buffers()[1] or b"", dtype, len(array), array.offset * np.dtype(dtype).itemsize)


def take(array: Any, rows: Ints) -> Any:
    return _call("take", array, from_numpy(rows))


def _where(mask: Any) -> Ints:
    return np.flatnonzero(to_numpy(cast(mask, pa.int8()), np.int8))


def is_text(array: Any) -> bool:
    return not isinstance(array, list) and array.type in _TEXT_TYPES


def plain_numbers(array: Any, decimal: str | None) -> Floats:
    """The values that need no interpretation, and NaN for the others."""
    if is_text(array):
        for old, new in _RESPELLINGS.get(decimal, ()):
            array = _call("replace_substring", array, options=_compute.ReplaceSubstringOptions(old, new))
    elif not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        return np.full(len(array), np.nan)
    try:
        converted = cast(array, pa.float64())
    except pa.ArrowInvalid:
        plain = _call("match_substring_regex", array, options=_compute.MatchSubstringOptions(_PLAIN_NUMBER))
        rows = _where(_call("and_kleene", plain, _call("is_valid", array)))
        found = np.full(len(array), np.nan)
        found[rows] = to_numpy(cast(take(array, rows), pa.float64()), np.float64)
        return found
    numbers: Floats = to_numpy(converted, np.float64)
    if converted.null_count:
        numbers = numbers.copy()
        numbers[_where(_call("is_null", converted))] = np.nan
    return numbers


def distinct_values(array: Any, rows: Ints | None) -> tuple[list[Any], Ints]:
    """The distinct Python values in these rows, and which one each row has."""
    chosen = array if rows is None else take(array, rows)
    if pa.types.is_dictionary(chosen.type):
        chosen = chosen.dictionary_decode()
    if not (is_text(chosen) or pa.types.is_primitive(chosen.type)) or pa.types.is_null(chosen.type):
        return as_list(chosen), np.arange(len(chosen))
    encoded = _call("dictionary_encode", chosen, options=_compute.DictionaryEncodeOptions("encode"))
    return as_list(encoded.dictionary), to_numpy(encoded.indices, np.int32).astype(np.int64)


def as_text(column: Any) -> Any:
    """An array of text or whole numbers, as text. None for any other column."""
    if isinstance(column, list) or not (is_text(column) or pa.types.is_integer(column.type)):
        return None
    return column if is_text(column) else cast(column, pa.string())


def text_buffers(array: Any) -> tuple[Ints, Bytes]:
    """Where each text starts, and the bytes, of which there is at least one."""
    _, offsets, data = array.buffers()
    width = np.dtype(np.int64 if pa.types.is_large_string(array.type) else np.int32)
    starts = np.frombuffer(offsets, width, len(array) + 1, array.offset * width.itemsize).astype(np.int64)
    text = np.frombuffer(data if data and data.size else b"\0", np.uint8)
    text.flags.writeable = False  # one compiled kernel serves every buffer
    return starts, text


def null_rows(array: Any) -> Ints:
    return _where(_call("is_null", array)) if array.null_count else np.zeros(0, dtype=np.int64)


def groups(codes: Ints) -> tuple[Ints, Ints]:
    """Which of the distinct codes each is, and a row that has each."""
    encoded = _call("dictionary_encode", from_numpy(codes))
    which, rows = to_numpy(encoded.indices, np.int32).astype(np.int64), np.empty(len(encoded.dictionary), np.int64)
    rows[which] = np.arange(len(codes))
    return which, rows


def without_padded(array: Any, numbers: Floats) -> Floats:
    """The numbers of a column of text, with NaN where one was written with a leading zero."""
    offsets, data = text_buffers(array)
    rows = np.flatnonzero(data.take(offsets[:-1], mode="clip") == ord("0"))
    if len(rows):
        second = data.take(offsets[rows] + 1, mode="clip")
        padded = rows[(offsets[rows + 1] - offsets[rows] > 2) & (second >= ord("0")) & (second <= ord("9"))]
        if len(padded):
            numbers = numbers.copy()
            numbers[padded] = np.nan
    return numbers


def is_duration(array: Any) -> bool:
    return bool(pa.types.is_duration(array.type))


def typed_seconds(array: Any) -> Floats | None:
    """Dates, time stamps or durations in seconds, with NaN for a null. None for any other array."""
    if pa.types.is_date(array.type):
        array = cast(array, pa.timestamp("ms"))
    if not (pa.types.is_timestamp(array.type) or is_duration(array)):
        return None
    ticks, second = to_numpy(array, np.int64), 1000 ** ("s", "ms", "us", "ns").index(array.type.unit)
    seconds: Floats = ticks / second if is_duration(array) else ticks // second + ticks % second / second
    seconds[null_rows(array)] = np.nan
    return seconds


def as_list(column: Any) -> list[Any]:
    """Python's dates end at the year 9999, so a column that goes further comes as text."""
    if isinstance(column, list):
        return column
    try:
        return list(column.to_pylist())
    except (OverflowError, ValueError):
        return _far_values(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)


def _far_values(array: Any) -> list[Any]:
    kind, is_null = array.type, set(null_rows(array).tolist())
    if pa.types.is_struct(kind):
        names, fields = [field.name for field in kind], map(as_list, array.flatten())
        found: list[Any] = [dict(zip(names, row, strict=True)) for row in zip(*fields, strict=True)]
    elif pa.types.is_dictionary(kind):
        found = as_list(array.dictionary_decode())
    elif pa.types.is_nested(kind):
        found = [as_list(item.values) if item.is_valid else None for item in array]
    elif pa.types.is_date32(kind):
        found = to_numpy(array, np.int32).astype("datetime64[D]").astype(str).tolist()
    elif is_duration(array):
        found = [f"{ticks}{kind.unit}" for ticks in to_numpy(array, np.int64).tolist()]
    elif pa.types.is_time(kind):
        found = cast(array, pa.int64() if pa.types.is_time64(kind) else pa.int32()).to_pylist()
    elif pa.types.is_temporal(kind):
        moments = to_numpy(array, f"datetime64[{getattr(kind, 'unit', 'ms')}]").astype(str).tolist()
        found = [moment + "Z" * bool(getattr(kind, "tz", None)) for moment in moments]
    else:
        raise InputError(f"a column of {kind} holds a value that cannot be read")
    return [None if row in is_null else value for row, value in enumerate(found)]


def value_getter(column: Any) -> Callable[[int], Any]:
    return column.__getitem__ if isinstance(column, list) else lambda row: as_list(column[row : row + 1])[0]


def joined(columns: Sequence[Any]) -> Any:
    """Several pieces of a column as one."""
    if len(columns) == 1:
        return columns[0]
    if all(not isinstance(column, list) and column.type == getattr(columns[0], "type", None) for column in columns):
        return pa.concat_arrays(columns)
    return [value for column in columns for value in as_list(column)]
