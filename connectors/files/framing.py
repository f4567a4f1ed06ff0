"""Finding where records begin and end, and copying them out with a suffix.

Parsing is pyarrow's job. Knowing each record's bytes is what lets a run resume at a record, name its
line, reject it whole, and write it back unchanged.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import crc32c
import numpy as np
import pyarrow as pa

from streambal import limits
from streambal.arrays import Bytes, Ints
from streambal.errors import InputError, StateError
from streambal.jit import inline, kernel
from streambal.online import simd
from streambal.online.simd import Pointer

# Rows of a table of records. MARKS counts delimiters outside quotes, or a JSON line's opening brackets.
START, END, LINE, MARKS, NEXT, NEXT_LINE = range(6)
UNCLOSED = -1
_LF, _CR, _QUOTE, _SPACE, _TAB, _DASH = (np.uint8(ord(character)) for character in '\n\r" \t-')
_MOST_RECORDS = 1 << 15


@dataclass
class Frames:
    """Complete records in `data`, which starts at `offset` in the input, where the checksum was `crc`."""

    data: bytes
    table: Ints
    offset: int
    crc: int
    is_last: bool = False

    def __len__(self) -> int:
        return int(self.table.shape[1])

    def raw(self, row: int) -> bytes:
        return self.data[self.table[START, row] : self.table[END, row]]

    def position(self, rows: int) -> dict[str, Any]:
        end, line = self.table[NEXT:, rows - 1].tolist()
        return {"offset": self.offset + end, "line": line, "crc": crc32c.crc32c(memoryview(self.data)[:end], self.crc)}

    def spliced(self, start: int, ends: Ints, codes: Ints, suffixes: Sequence[bytes]) -> Bytes:
        """Records from `start`, each cut at its end and given the suffix that its code picks, or left out for −1."""
        bounds = np.array([0, *itertools.accumulate(map(len, suffixes))])
        starts = self.table[START, start : start + len(codes)]
        return _splice(
            np.frombuffer(self.data, np.uint8), starts, ends, codes, np.frombuffer(b"".join(suffixes), np.uint8), bounds
        )

    def undecodable(self) -> list[int]:
        """Rows that are not UTF-8."""
        if self.data.isascii() or _is_utf8(memoryview(self.data)[: self.table[END, -1]]):
            return []
        return [row for row in range(len(self)) if not _is_utf8(self.raw(row))]


def _is_utf8(data: Any) -> bool:
    """Arrow checks without decoding, and lets the engine's thread run meanwhile."""
    ends = pa.py_buffer(np.array([0, len(data)], dtype=np.int64))
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, ends, pa.py_buffer(data)]).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def frame(
    data: bytes, start: int, line: int, delimiter: str | None, final: bool, most: int = _MOST_RECORDS
) -> tuple[Ints, int, int, int]:
    """The table of records from `start`; where it stopped; that line's number; how many records were blank.

    A delimiter of None means JSON Lines.
    """
    table = np.empty((6, min(most, len(data) - start + 1)), dtype=np.int64)
    marks = (delimiter * 2 if delimiter else "{[").encode()
    count, end, line, blanks = _frame(
        np.frombuffer(data, np.uint8), start, line, marks[0], marks[1], bool(delimiter), final, table
    )
    return np.ascontiguousarray(table[:, :count]), end, line, blanks


class Framer:
    def __init__(self, name: str, chunks: Iterator[bytes], delimiter: str | None, *, is_live: bool) -> None:
        self._name, self._chunks, self._delimiter, self._is_live = name, chunks, delimiter, is_live
        self._pending, self._offset, self._crc, self._line, self._last_byte = b"", 0, 0, 1, b"\n"
        self.blank_records = 0

    def skip_to(self, offset: int, line: int, crc: int | None = None) -> None:
        """Pass over the start of the input. With `crc`, check that it is what an earlier run read."""
        while self._offset < offset and (data := self._pending or next(self._chunks, b"")):
            self._pending = self._consume(data, min(len(data), offset - self._offset))
        self._line = line
        if crc is None:
            return
        if self._last_byte not in b"\r\n" and not self._pending:
            self._pending = next(self._chunks, b"")
        line_grew = self._last_byte not in b"\r\n" and self._pending[:1] not in b"\r\n"
        if (self._offset, self._crc) != (offset, crc) or line_grew:
            raise StateError(
                f"{self._name} has changed in the {offset} bytes that the state has already read; "
                "records may only be appended. To go on with a new file, pass --next-input and a new --output"
            )

    def _consume(self, data: bytes, count: int) -> bytes:
        self._crc = crc32c.crc32c(memoryview(data)[:count], self._crc)
        self._offset += count
        self._last_byte = data[count - 1 : count] if count else self._last_byte
        return data[count:]

    def __iter__(self) -> Iterator[Frames]:
        # A finite input is read one chunk ahead, to know its last record for what it is.
        ahead = None if self._is_live else next(self._chunks, b"")
        data, final = self._pending, ahead == b""
        while True:
            while data:
                start = int(self._last_byte == b"\r" and data[0] == _LF)  # a CRLF split between chunks
                table, end, self._line, blanks = frame(data, start, self._line, self._delimiter, final)
                self.blank_records += blanks
                frames = Frames(data, table, self._offset, self._crc, final and end == len(data))
                data = self._consume(data, end)
                if len(frames):
                    self._refuse_long(frames.table[END] - frames.table[START], frames.table[LINE])
                    yield frames
                if len(frames) < _MOST_RECORDS:
                    break
            if final:
                return
            self._refuse_long(np.array([len(data)]), np.array([self._line]))
            chunk = next(self._chunks, b"") if ahead is None else ahead
            ahead = None if self._is_live else next(self._chunks, b"")
            data, final = data + chunk, not chunk or ahead == b""

    def _refuse_long(self, sizes: Ints, lines: Ints) -> None:
        if sizes.max() > limits.RECORD_BYTES:
            raise InputError(
                f"{self._name}, line {lines[np.argmax(sizes)]}: the record is over the limit of "
                f"{limits.RECORD_BYTES >> 20} MiB; is a quote left open, or a line break missing?"
            )


@inline
def _is_blank(data: Pointer, start: int, end: int, delimiter: int, padded_row: bool) -> bool:
    for i in range(start, end):
        if (
            data[i] != _SPACE
            and data[i] != _TAB
            and not (padded_row and (data[i] == delimiter or data[i] == _QUOTE or data[i] == _DASH))
        ):
            return False
    return True


@kernel
def _frame(
    data: Bytes, start: int, line: int, mark: int, other_mark: int, quoting: bool, final: bool, table: Ints
) -> tuple[int, int, int, int]:
    text, size = simd.address(data), len(data)
    i, count, blanks, marks, breaks, quoted = start, 0, 0, 0, 0, False
    while count < table.shape[1] and (i < size or (final and start < size)):
        if i + 64 <= size:  # jump to the next line break or quote, counting marks on the way
            special = simd.match_bytes(text, i, _LF) | simd.match_bytes(text, i, _CR)
            if quoting:
                special |= simd.match_bytes(text, i, _QUOTE)
            before = (special & -special) - 1
            if not quoted:
                found = simd.match_bytes(text, i, np.uint8(mark)) | simd.match_bytes(text, i, np.uint8(other_mark))
                marks += simd.count_bits(found & before)
            i += simd.count_bits(before)
            if special == 0:
                continue
        byte, end = text[i] if i < size else _LF, i
        following = text[i + 1] if i + 1 < size else 0
        i += 1
        if quoting and byte == _QUOTE:  # as in pyarrow, a quote opens only at the start of a field
            if quoted and following == _QUOTE:
                i += 1
            else:
                quoted = not quoted and (end == start or text[end - 1] == mark)
        elif (byte == _LF) | (byte == _CR):
            i += byte == _CR and following == _LF
            breaks += end < size
            if quoted and end < size:
                continue
            if not quoted and _is_blank(text, start, end, mark, quoting and marks > 0):
                blanks += 1
            else:
                table[START, count], table[END, count], table[LINE, count] = start, end, line
                table[MARKS, count] = UNCLOSED if quoted else marks
                table[NEXT, count], table[NEXT_LINE, count] = min(i, size), line + breaks
                count += 1
            start, line, marks, breaks = min(i, size), line + breaks, 0, 0
        elif not quoted and (byte == mark) | (byte == other_mark):
            marks += 1
    return count, start, line, blanks


@kernel
def _splice(data: Bytes, starts: Ints, ends: Ints, codes: Ints, suffixes: Bytes, bounds: Ints) -> Bytes:
    size = 0
    for i in range(len(codes)):
        if codes[i] >= 0:
            size += ends[i] - starts[i] + bounds[codes[i] + 1] - bounds[codes[i]]
    result = np.empty(size, dtype=np.uint8)
    target = simd.address(result)
    for i in range(len(codes)):
        if codes[i] >= 0:
            record, suffix = (
                simd.shift(simd.address(data), starts[i]),
                simd.shift(simd.address(suffixes), bounds[codes[i]]),
            )
            target = simd.shift(target, simd.copy_bytes(target, record, ends[i] - starts[i]))
            target = simd.shift(target, simd.copy_bytes(target, suffix, bounds[codes[i] + 1] - bounds[codes[i]]))
    return result


@kernel
def object_ends(data: Bytes, table: Ints) -> tuple[Ints, Ints]:
    """For each JSON line, the index of its closing brace or −1, and whether the object is empty."""
    braces, empty = np.full(table.shape[1], -1), np.zeros(table.shape[1], dtype=np.int64)
    for row in range(len(braces)):
        first, last = table[START, row], table[END, row] - 1
        while first < last and data[first] <= _SPACE:
            first += 1
        while first < last and data[last] <= _SPACE:
            last -= 1
        if data[first] == ord("{") and data[last] == ord("}"):
            braces[row] = last
            last -= 1
            while data[last] <= _SPACE:
                last -= 1
            empty[row] = last == first
    return braces, empty
