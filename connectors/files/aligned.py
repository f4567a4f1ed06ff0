"""Text whose columns are lined up with spaces, as kubectl, squeue and workload traces print it, turned into CSV."""

import itertools
import re
from collections.abc import Iterator, Sequence

from streambal import limits
from streambal.errors import InputError
from streambal.features.names import Header

from .dialect import LINES_ABOVE_HEADER, quoted

_WIDE_FIELD = re.compile(r"\S+( \S+)*")  # single spaces may be inside it
_COMMENT = re.compile(r"\s*[;#]")


def find_header(
    head: bytes, wanted: Sequence[str], stated: Sequence[str], skip: int
) -> tuple[int, list[re.Match[str]]] | None:
    """The number of the header's line from 0, or of the first record's, and its fields."""
    lines = head.decode("utf-8", "replace").splitlines()[skip : skip + LINES_ABOVE_HEADER]
    for number, line in enumerate(lines, skip):
        for pattern in (r"\S+", _WIDE_FIELD) if stated or "  " not in line.strip() else (_WIDE_FIELD, r"\S+"):
            fields = list(re.finditer(pattern, line))
            names = Header([field[0] for field in fields])
            if stated and len(fields) == len(stated) and not _COMMENT.match(line):
                return number, []
            if (
                not stated
                and len(fields) > 1
                and all(name in names for name in wanted)
                and _fits(fields, lines, number - skip)
            ):
                return number, fields
    return None


def _fits(fields: list[re.Match[str]], lines: list[str], index: int) -> bool:
    """Whether the next line can be split so. A header's own single spaces may separate columns."""
    following = lines[index + 1 : index + 2]
    has_spaces = any(" " in field[0] for field in fields)
    return not (has_spaces and following and len(following[0].split()) == len(lines[index].split()))


def as_csv(name: str, chunks: Iterator[bytes], first: int, header: list[re.Match[str]], width: int) -> Iterator[bytes]:
    """Line for line, so that places keep their numbers. Lines before `first` are left as they are."""
    starts, rest, numbers = [0, *(field.start() for field in header[1:]), None], b"", itertools.count()

    def fields_of(line: str) -> list[str]:
        fields = line.split()
        if len(fields) == width or _COMMENT.match(line):
            return fields if len(fields) == width and not _COMMENT.match(line) else [line.strip()]
        wide = [field[0] for field in _WIDE_FIELD.finditer(line)]
        if len(wide) == width:
            return wide
        # A cell is empty. The header's places tell which, provided that none of them cuts a value.
        is_cut = any(line[start - 1 : start + 1].count(" ") == 0 and start < len(line) for start in starts[1:] if start)
        by_place = [line[start:stop].strip() for start, stop in itertools.pairwise(starts)]
        return by_place if header and not is_cut and len(wide) > 1 else wide

    def converted(raw: bytes) -> bytes:
        number, line = next(numbers), raw.decode("utf-8", "surrogateescape").rstrip("\r")
        fields = [field[0] for field in header] if header and number == first else fields_of(line)
        return (
            raw
            if number < first
            else ",".join(quoted(field, ",") for field in fields).encode("utf-8", "surrogateescape")
        )

    for chunk in chunks:
        *lines, rest = (rest + chunk).split(b"\n")
        if len(rest) > limits.RECORD_BYTES:
            raise InputError(f"{name}: a line is over the limit of {limits.RECORD_BYTES >> 20} MiB")
        if lines:
            yield b"\n".join(map(converted, lines)) + b"\n"
    if rest:
        yield converted(rest) + b"\n"
