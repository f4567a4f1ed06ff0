"""Moving between Arrow arrays and numpy.

It goes by buffers, because pyarrow's own converters import pandas where it is installed, which takes
longer than a small run.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import _compute

from streambal.arrays import Floats, Ints
from streambal.features.values import UNSURE

_PLAIN_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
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


def _is_text(array: Any) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))


def plain_numbers(array: Any, decimal: str | None) -> Floats:
    """The values that need no interpretation, and NaN for the others."""
    if _is_text(array):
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
    if not (_is_text(chosen) or pa.types.is_primitive(chosen.type)) or pa.types.is_null(chosen.type):
        return chosen.to_pylist(), np.arange(len(chosen))
    encoded = _call("dictionary_encode", chosen, options=_compute.DictionaryEncodeOptions("encode"))
    return encoded.dictionary.to_pylist(), to_numpy(encoded.indices, np.int32).astype(np.int64)


def texts_and_exceptions(column: Any, plain: str, longest: int) -> tuple[list[Any], list[int]] | None:
    """An array of text or whole numbers as a list of texts, and the rows that are null, long or not `plain`."""
    if isinstance(column, list) or not (_is_text(column) or pa.types.is_integer(column.type)):
        return None
    texts = column if _is_text(column) else cast(column, pa.string())
    matches = _call("match_substring_regex", texts, options=_compute.MatchSubstringOptions(plain))
    is_plain = to_numpy(cast(_call("and_kleene", matches, _call("is_valid", texts)), pa.int8()), np.int8)
    lengths = to_numpy(cast(_call("binary_length", texts), pa.int64()), np.int64)
    return texts.to_pylist(), np.flatnonzero((is_plain == 0) | (lengths > longest)).tolist()


def as_list(column: Any) -> list[Any]:
    return column if isinstance(column, list) else list(column.to_pylist())


def value_getter(column: Any) -> Callable[[int], Any]:
    return column.__getitem__ if isinstance(column, list) else lambda row: column[row].as_py()


def joined(columns: Sequence[Any]) -> Any:
    """Several pieces of a column as one."""
    if len(columns) == 1:
        return columns[0]
    if all(not isinstance(column, list) and column.type == getattr(columns[0], "type", None) for column in columns):
        return pa.concat_arrays(columns)
    return [value for column in columns for value in as_list(column)]
