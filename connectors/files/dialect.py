"""Working out how a table was saved: its delimiter, header and decimal mark.

Every file source comes through here. What a single cell means is in `streambal.features.values`.
"""

import csv
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from streambal import limits
from streambal.config import FileSettings
from streambal.config.design import DECLARING
from streambal.engine.records.reading import rules_for
from streambal.errors import ConfigError, InputError, shown
from streambal.features import values
from streambal.features.kinds import choices_or_number, could_be_choices
from streambal.features.names import Header
from streambal.features.sampling import Sample

from . import framing

_DELIMITERS = ",\t;|"
LINES_ABOVE_HEADER = 30
SAMPLE_CELLS, SAMPLE_ROWS = 4000, 500
NOT_UTF8 = "the text is not UTF-8; name its encoding with --encoding, such as cp1252 for Excel on Windows"

csv.field_size_limit(limits.RECORD_BYTES)


def split_fields(raw: bytes, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([raw.decode("utf-8", "replace")], delimiter=delimiter), [])
    except csv.Error:
        return []


@dataclass
class Table:
    """Where a delimited file's records start, and what comes before them."""

    delimiter: str
    names: list[str]
    header: bytes
    offset: int
    line: int
    skipped: int  # records above the header


def find_table(head: bytes, complete: bool, wanted: Sequence[str], settings: FileSettings, usual: str) -> Table | None:
    """The line and delimiter that show the most wanted columns. None if `head` is too short to tell."""
    stated = {"tab": "\t", "\\t": "\t"}.get(settings.delimiter or "", settings.delimiter)
    if stated and (len(stated.encode()) != 1 or stated in '"\r\n'):
        raise ConfigError(f"delimiter: {shown(stated)} must be one plain character, 'tab' or 'space'")
    skip = settings.skip_lines or 0
    start = sum(map(len, head.splitlines(keepends=True)[:skip])) if skip else 0
    candidates: list[tuple[tuple[int, ...], Table]] = []
    for delimiter in stated or dict.fromkeys(usual + _DELIMITERS):
        most = 1 if settings.header or settings.skip_lines is not None else LINES_ABOVE_HEADER
        table = framing.frame(head, start, 1 + skip, delimiter, complete, most)[0]
        for index, (first, last, line, _, after, next_line) in enumerate(table.T.tolist()):
            names = split_fields(head[first:last], delimiter)
            if settings.header:
                header = delimiter.join(quoted(name, delimiter) for name in settings.header).encode()
                rank: tuple[int, ...] = (len(names) == len(settings.header), 0, 0, 0)
                candidates.append((rank, Table(delimiter, settings.header, header, first, line, skip)))
                continue
            found = Header(names)
            matches = sum(name in found for name in wanted)
            rank = (matches, matches > 0 or sum(map(bool, names)) > 1, -line, len(names))
            candidates.append((rank, Table(delimiter, names, head[first:last], after, next_line, skip + index)))
            if wanted and matches == len(wanted):
                break
    if not candidates:
        return None
    rank, best = max(candidates, key=lambda candidate: candidate[0])
    only_titles = bool(wanted) and not any(rank[:2]) and head.count(b"\n") < LINES_ABOVE_HEADER
    return None if only_titles and not complete and not settings.header else best


def quoted(text: str, delimiter: str) -> str:
    needs_quotes = any(character in text for character in delimiter + '"\r\n')
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def require_columns(name: str, names: Sequence[str], wanted: Iterable[str]) -> None:
    if len(names) > limits.COLUMNS:
        raise InputError(f"{name} has {len(names)} columns, over the limit of {limits.COLUMNS}")
    header = Header(names)
    try:
        for column in wanted:
            header.index(column)
    except InputError as error:
        if any("\ufffd" in column for column in names):
            raise InputError(f"{name}: {error}. In the header, {NOT_UTF8}") from None
        hint = ". If the file has no header, name its columns with --header a,b,c"
        raise InputError(f"{name}: {error}{hint if not any(c in header for c in wanted) else ''}") from None


def decimal_mark(sample: Sample, delimiter: str, rules_version: int) -> str | None:
    """The mark that the sampled numbers prove, if they agree."""
    cells = [cell for cell in itertools.chain(*sample.values()) if isinstance(cell, str)]
    cells = [cell for cell in cells if rules_version == 1 or not could_be_choices(cell)]
    proved = [
        mark
        for mark in ".,"
        if any(
            values.readings(cell).keys() == {mark}
            for cell in cells
            if mark in cell or cell.count("," if mark == "." else ".") > 1
        )
    ]
    if len(proved) == 1:
        return proved[0]
    # Semicolons separate fields where commas are decimal marks, so there 1.234 may be over a thousand.
    return values.UNSURE if delimiter == ";" else None


def refuse_doubtful_columns(name: str, sample: Sample, settings: FileSettings) -> None:
    """Ask about a word in the first row of a column of numbers, and about numbers that may be lists of choices."""
    blank = rules_for(settings).missing_words | values.TRUTH_WORDS.keys()
    for column, cells in sample.items():
        texts = [
            text
            for cell in cells
            if isinstance(cell, str | int | float) and (text := str(cell).strip()).casefold() not in blank
        ]
        if len(texts) < 3 or any(column in getattr(settings, field) for field in DECLARING):
            continue
        listed = [text for text in texts if "," in text]
        if (
            settings.reading_rules > 1
            and not settings.decimal
            and len(listed) >= 8
            and all(map(could_be_choices, listed))
        ):
            raise InputError(f"{name}, column {shown(column)}: {choices_or_number(listed[0], column)}")
        if values.readings(texts[0]) or (settings.reading_rules > 1 and texts[0][0].isdigit()):
            continue
        if sum(bool(values.readings(text)) for text in texts) >= 0.9 * (len(texts) - 1):
            raise InputError(
                f"{name}: column {shown(column)} holds numbers, but its first value is {shown(texts[0])}. Pass "
                f"--missing {shown(texts[0])} if that means no value, --numeric {shown(column)} if it is a bad "
                f"record, or --categorical {shown(column)} if they are all categories"
            )
