"""Workbooks and JSON documents, turned into the lines that the text readers take."""

import codecs
import csv
import datetime
import io
import itertools
import json
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from streambal import limits
from streambal.errors import InputError, shown, suggestion
from streambal.features.names import Header

from .chunks import Input, Stopped
from .dialect import LINES_ABOVE_HEADER

_BETWEEN = re.compile(r"[\s,]*")
_ROWS_A_CHUNK = 2000
_LARGEST_STRING_TABLE = 256 << 20


def json_items(name: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """The items of a JSON array, or of a run of indented objects, a line each and otherwise unchanged."""
    decoder, parser = codecs.getincrementaldecoder("utf-8")("surrogateescape"), json.JSONDecoder()
    text, items, in_array, closed = "", 0, None, False
    for chunk in itertools.chain(chunks, [b""]):
        text, at, lines, failure = text + decoder.decode(chunk, final=not chunk), 0, [], None
        while (at := _BETWEEN.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            if in_array is None:
                in_array = text[at] == "["
                at += in_array
            elif closed:
                raise InputError(f"{name}: {shown(text[at : at + 40])} follows the end of the array")
            elif in_array and text[at] == "]":
                closed, at = True, at + 1
            else:
                try:
                    end = parser.raw_decode(text, at)[1]
                except (ValueError, RecursionError) as error:  # perhaps only cut short by the chunk
                    failure = getattr(error, "msg", f"it is nested more than {limits.NESTING} deep")
                    break
                if end == len(text) and chunk and text[at] not in '{["':
                    break  # a number may go on in the next chunk
                lines.append(re.sub(r"[\r\n]\s*", "", text[at:end]) + "\n")
                at = end
        text, items = text[at:], items + len(lines)
        if lines:
            yield "".join(lines).encode("utf-8", "surrogateescape")
        if failure and (not chunk or len(text) > limits.RECORD_BYTES):
            raise InputError(
                f"{name}, item {items + 1}: it is not valid JSON within {limits.RECORD_BYTES >> 20} MiB: {failure}"
            )
    if in_array and not closed:
        raise InputError(f"{name}: the array is cut short after item {items}")


def workbook_rows(source: Input, sheet: str | None, wanted: list[str], decimal: str) -> Iterator[bytes]:
    """A sheet as CSV. Without a name, the first sheet that shows the wanted columns."""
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
        rows = max(pages, key=lambda page: _matches(page, wanted)).iter_rows(values_only=True)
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


def _matches(page: Any, wanted: list[str]) -> int:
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
