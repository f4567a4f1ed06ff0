"""Saying how each column was read, and what about that looks wrong."""

import datetime
import re
from collections.abc import Iterator
from typing import Any

from streambal.errors import shown
from streambal.features import kinds
from streambal.features.encoder import HASH_BUCKETS, ColumnSummary, Encoder
from streambal.features.values import readings
from streambal.text import figure, text_table

_COMMONEST, _SUSPECT_NUMERIC_LEVELS, _JUDGED_AFTER, _FEW_CODES = 5, 5, 30, 12
_CODE_IN_NAME = re.compile(r"(site|code|zip|cent(er|re)|clinic|region|type|group|(^|[^a-z])id)($|[^a-z])")
_USUAL_CODES = {sign * code for code in (99, 999, 9999, 99999) for sign in (1, -1)} | {-9}
_KIND_NAMES = {
    kinds.NUMERIC: "numbers",
    kinds.MIXED: "numbers",
    kinds.BOOLEAN: "true or false",
    kinds.QUANTITY: "amounts with units",
    kinds.BINARY_SIZE: "sizes in bytes",
    kinds.DURATION: "durations in seconds",
    kinds.DATE: "dates",
    kinds.CHOICES: "several choices",
    kinds.AMOUNT: "empty",
    "": "empty",
}


def described_columns(encoder: Encoder) -> dict[str, dict[str, Any]]:
    """For each column: its kind, its range or its commonest levels, how many values were missing, and notes."""
    described = {}
    for summary in encoder.summaries():
        kind = _KIND_NAMES.get(
            (summary.kind or "").partition(" ")[0], _KIND_NAMES.get(summary.kind or "", "categories")
        )
        commonest = sorted(summary.levels.items(), key=lambda level: -level[1])[:_COMMONEST]
        extent = summary.extent and [date_text(end) if kind == "dates" else end for end in summary.extent]
        described[summary.column.name] = {
            "kind": kind,
            "range": extent,
            "levels": len(summary.levels),
            "commonest": dict(commonest),
            "missing": summary.missing,
            "notes": list(_notes(summary, kind, encoder.reader.preset)),
        }
    return described


def columns_text(columns: dict[str, dict[str, Any]], most: int = 40) -> str:
    def values(column: dict[str, Any]) -> str:
        ends = [end if isinstance(end, str) else figure(end) for end in column["range"] or ()]
        levels = ", ".join(list(column["commonest"])[:3]) + (
            f", … ({column['levels']})" if column["levels"] > 3 else ""
        )
        return "; ".join(filter(None, [" to ".join(ends), levels]))

    rows = [[name, column["kind"], values(column), f"{column['missing']:,}"] for name, column in columns.items()]
    notes = [f"Column {shown(name)}: {note}." for name, column in columns.items() for note in column["notes"]]
    return "\n".join([text_table(["column", "read as", "values", "missing"], rows, most), *notes[:most]])


def concerns(encoder: Encoder) -> dict[tuple[str, str], str]:
    """What may be spoiling the balance without being an error, by topic and column."""
    return {
        (topic, summary.column.name): f"column {shown(summary.column.name)} {message}"
        for summary in encoder.summaries()
        for topic, message in _concerns(summary, encoder)
    }


def date_text(seconds: float) -> str:
    try:
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=int(seconds))
    except OverflowError:
        return f"{seconds:g} s"
    return str(moment).removesuffix(" 00:00:00")


def _notes(summary: ColumnSummary, kind: str, preset: str) -> Iterator[str]:
    column = summary.column
    yield from (note for topic, note in list(column.notes.items()) if topic != "kept" or kind == "categories")
    if summary.kind and summary.kind.startswith(kinds.DATE + " "):
        yield f"the {'day' if summary.kind.endswith('dmy') else 'month'} comes first"
    if kind == "numbers" and summary.is_whole and summary.extent and preset == "experiment" and not column.is_declared:
        low, high = summary.extent
        if high - low > 1 and ((low >= 0 and high <= _FEW_CODES) or _CODE_IN_NAME.search(column.name.casefold())):
            yield f"these are taken as amounts; if they are codes, pass --categorical {shown(column.name)}"


def _concerns(summary: ColumnSummary, encoder: Encoder) -> Iterator[tuple[str, str]]:
    name, levels, items = shown(summary.column.name), list(summary.levels), encoder.scaler.items
    is_inferred, is_legacy = not summary.column.is_declared, encoder.reader.rules.version == 1
    as_numbers = f", or pass --numeric {name} if it holds numbers" * any(level[0].isdigit() for level in levels)
    if summary.is_hashed:
        yield (
            "levels",
            (
                f"has over {encoder.max_levels} levels, so later ones share {HASH_BUCKETS} hashed groups; drop it from "
                f"--columns if it is an id or free text, or raise --max-levels{as_numbers}"
            ),
        )
    elif items >= _JUDGED_AFTER and len(levels) > 0.7 * items:
        yield (
            "unique",
            (
                "has a level for nearly every row, which cannot be balanced; drop it from --columns if it is an id "
                f"or free text{as_numbers}"
            ),
        )
    if summary.outlier:
        yield (
            "outlier",
            (
                f"has an outlier of size {summary.outlier:g}, which no assignment can offset and which may loosen the "
                "balance of that column"
            ),
        )
    if is_inferred and is_legacy and sum(bool(readings(level)) for level in levels) >= _SUSPECT_NUMERIC_LEVELS:
        yield (
            "numbers",
            (
                f"began with a word, so its numbers are taken as categories; pass --numeric {name} or "
                f"--categorical {name} to say which is meant"
            ),
        )
    if levels and summary.extent and summary.kind != kinds.BOOLEAN:
        yield (
            "words",
            (
                f"has both numbers and words, and {shown(levels[0])} is taken as a level of its own; pass --missing "
                f"{shown(levels[0])} if it means no value, or --categorical {name} if they are all categories"
            ),
        )
    options = [{option.strip() for option in re.split("[,;|]", level)} for level in levels]
    if is_inferred and sum(len(some) > 1 and not some.isdisjoint(levels) for some in options) >= 2:
        yield (
            "choices",
            f"has levels that are lists of its other levels; if they are choices, pass --multi-select {name}",
        )
    if summary.kind == kinds.NUMERIC and summary.extent and items >= _JUDGED_AFTER:
        for end in _USUAL_CODES.intersection(summary.extent):
            is_apart = summary.extent[1] > 0 if end < 0 else end > 99 and end > 3 * summary.mean
            if is_apart and abs(end - summary.mean) > summary.spread:
                yield "code", f"has the value {end:g}, which may be a code for no value; if so, pass --missing={end:g}"
    if summary.kind in (None, kinds.AMOUNT) and items:
        yield "empty", "has had no value so far; check its spelling"
