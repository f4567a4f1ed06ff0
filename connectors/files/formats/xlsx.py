"""Excel workbooks, turned into the lines that the CSV reader takes."""

import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

from streambal.errors import InputError, shown, suggestion
from streambal.features.names import Header, listed

from ..chunks import Stopped
from ..dialect import LINES_ABOVE_HEADER
from ..format import Format, Opened
from .csv import ConvertedReader

_CODE_FORMAT = re.compile(r'("[^"]*")?(0[-0\\ ]*0)(;@)?')
_ROWS_A_CHUNK = 2000
_LARGEST_STRING_TABLE = 256 << 20


class WorkbookReader(ConvertedReader):
    def __init__(self, opened: Opened) -> None:
        self._other_sheets: list[str] = []
        super().__init__(opened, _lines(opened, self._other_sheets), decimal=None)

    def notes(self) -> list[str]:
        others = f"{self._source.name}: other sheets passed over: {listed(self._other_sheets)}; --sheet reads one"
        return super().notes() + [others] * bool(self._other_sheets)


def _lines(opened: Opened, other_sheets: list[str]) -> Iterator[bytes]:
    """A sheet as CSV. Without a name, the first sheet that shows the wanted columns."""
    source, _, settings, wanted = opened
    sheet, decimal = settings.sheet, settings.decimal or "."
    import openpyxl

    try:
        with zipfile.ZipFile(source.file) as archive:
            if any(
                "sharedStrings" in part.filename and part.file_size > _LARGEST_STRING_TABLE
                for part in archive.infolist()
            ):
                raise InputError(f"{source.name} holds over {_LARGEST_STRING_TABLE >> 20} MiB of text; save it as CSV")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that values do not need
            book = openpyxl.load_workbook(source.file, read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"{source.name} has no sheet {shown(sheet)}{suggestion(sheet, book.sheetnames)}")
        pages = [book[sheet]] if sheet else book.worksheets
        for page in pages:
            page.reset_dimensions()  # the stated ones are often wrong
        chosen = max(pages, key=lambda page: _matches(page, wanted))
        other_sheets += [
            page.title for page in pages if page is not chosen and any(map(any, page.iter_rows(values_only=True)))
        ]
        is_as_shown = settings.reading_rules > 1
        rows = (
            (tuple(map(_as_shown, row)) for row in chosen.iter_rows())
            if is_as_shown
            else chosen.iter_rows(values_only=True)
        )
        width = 0
        while some := [_texts(row, decimal) for row in itertools.islice(rows, _ROWS_A_CHUNK)]:
            if source.stopping.is_set():
                raise Stopped
            width, buffer = width or max(map(len, some)), io.StringIO()
            csv.writer(buffer).writerows(row + [""] * (width - len(row)) if row else [] for row in some)
            yield buffer.getvalue().encode()
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, LookupError, ValueError, TypeError, SyntaxError, OSError) as error:
        raise InputError(f"{source.name} cannot be read as an .xlsx workbook: {error}") from None


def _as_shown(cell: Any) -> Any:
    """A whole number in a format such as 00000 or 000-00-0000 is a code, and keeps its zeros."""
    value = cell.value
    if type(value) not in (int, float) or value < 0 or value % 1:
        return value
    layout = _CODE_FORMAT.fullmatch(cell.number_format or "")
    if not layout:
        return value
    marks = layout[2].replace("\\", "")
    digits = list(str(int(value)).zfill(marks.count("0")))
    shown_digits = [digits.pop() if mark == "0" else mark for mark in reversed(marks)]
    return (layout[1] or "").strip('"') + "".join(digits) + "".join(reversed(shown_digits))


def _matches(page: Any, wanted: Sequence[str]) -> int:
    cells = Header(
        [text for row in page.iter_rows(max_row=LINES_ABOVE_HEADER, values_only=True) for text in _texts(row)]
    )
    return sum(name in cells for name in wanted)


def _texts(row: tuple[Any, ...], decimal: str = ".") -> list[str]:
    texts = [_text(cell, decimal) for cell in row]
    while texts and not texts[-1]:
        texts.pop()
    return texts


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):  # spelt as the numbers that were typed as text will be read
        return str(cell).replace(".", decimal)
    is_date = isinstance(cell, datetime.datetime) and cell.time() == datetime.time()
    return "" if cell is None else str(cell.date() if is_date else cell)


FORMAT = Format("xlsx", ("xlsx", "xlsm"), WorkbookReader, magic=(b"PK\x03\x04",))
