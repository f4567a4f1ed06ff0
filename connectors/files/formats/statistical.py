"""Stata, SPSS and SAS files, read by ReadStat and turned into the lines that the CSV reader takes."""

import csv
import datetime
import io
from collections.abc import Callable, Iterator
from typing import Any

from streambal.errors import InputError
from streambal.extras import extra
from streambal.features.values import text_of

from ..chunks import Input, Stopped
from ..format import Format, Opened
from .csv import ConvertedReader

_CELLS_A_CHUNK, _FIRST_ROWS = 2_000_000, 10_000


def _lines(source: Input, function: str) -> Iterator[bytes]:
    library = extra("pyreadstat", "stats", f"reading {source.name}")
    read, done, size, labels = getattr(library, function), 0, _FIRST_ROWS, None
    while True:
        if source.stopping.is_set():
            raise Stopped
        try:
            columns, described = read(source.path, row_offset=done, row_limit=size, output_format="dict")
        except (library.ReadstatError, library.PyreadstatError, UnicodeError, OverflowError, ValueError) as error:
            raise InputError(f"{source.name} cannot be read, after row {done}: {error}") from None
        buffer = io.StringIO()
        if labels is None:
            labels = {
                name: _labels(described.variable_value_labels.get(name, {}), cells) for name, cells in columns.items()
            }
            csv.writer(buffer).writerow(columns)
        rows = list(
            zip(
                *([labels[name].get(cell) or _text(cell) for cell in cells] for name, cells in columns.items()),
                strict=True,
            )
        )
        csv.writer(buffer).writerows(rows)
        yield buffer.getvalue().encode()
        if len(rows) < size:
            return
        done, size = done + size, max(1000, _CELLS_A_CHUNK // len(columns))


def _labels(labels: dict[Any, str], cells: Any) -> dict[Any, str]:
    """Codes read as their labels. An amount with a label or two, such as 99 for "refused", keeps its numbers."""
    distinct = {cell for cell in cells if _text(cell)}
    return labels if 2 * len(distinct & labels.keys()) > len(distinct) else {}


def _text(cell: Any) -> str:
    is_date = isinstance(cell, datetime.datetime) and cell.time() == datetime.time()
    return text_of(cell.date() if is_date else cell)


def _reader(function: str) -> Callable[[Opened], ConvertedReader]:
    return lambda opened: ConvertedReader(opened, _lines(opened.source, function), decimal=".")


# Before release 13, a Stata file began with its version, its byte order and a 1.
_OLD_STATA = [bytes([version, order, 1]) for version in range(104, 116) for order in (1, 2)]
STATA = Format("stata", ("dta",), _reader("read_dta"), magic=(b"<stata_dta>", *_OLD_STATA))
SPSS = Format("spss", ("sav", "zsav"), _reader("read_sav"), magic=(b"$FL2", b"$FL3"))
SAS = Format("sas", ("sas7bdat",), _reader("read_sas7bdat"), magic=(bytes(12) + b"\xc2\xea\x81\x60",))
SAS_TRANSPORT = Format("xport", ("xpt",), _reader("read_xport"), magic=(b"HEADER RECORD*******LIB",))
