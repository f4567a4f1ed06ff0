"""Plain numbers, text and levels, however they are spelt."""

import datetime
import decimal
import functools
import math
import numbers
import re
import unicodedata
import uuid
from typing import Any

import numpy as np

from streambal.errors import InputError, shown

MISSING_WORDS = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "null", "none", "nan", "-nan", "nat", "\\n", "-", "—", "?", "."]
)
UNSURE = "?"  # the decimal mark of a file that may well use commas, but has not shown it
TRUTH_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}

PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
_DECORATED = re.compile(r"([+-]?)[$€£¥]? ?([+-]?)([\d.,][\d.,' ]*?)(e[+-]?\d+)? ?[%$€£¥]?", re.ASCII | re.IGNORECASE)
_TYPOGRAPHY = str.maketrans({"−": "-", "’": "'"})
_LONGEST_NUMBER = 400


def _grouped(decimal_mark: str, group_mark: str) -> re.Pattern[str]:
    # Groups of three, or India's groups of two before the last.
    groups = rf"[1-9]\d{{0,2}}([{group_mark}' ]\d{{3}})+" + (r"|[1-9]\d?(,\d\d)+,\d{3}" if group_mark == "," else "")
    return re.compile(rf"(?=.*\d)({groups}|\d*)([{decimal_mark}]\d*)?", re.ASCII)


_BY_DECIMAL_MARK = {".": _grouped(".", ","), ",": _grouped(",", ".")}


@functools.lru_cache(maxsize=1 << 12)
def readings(text: str) -> dict[str, float]:
    """The number that `text` spells, under each decimal mark for which it spells one."""
    if len(text) > _LONGEST_NUMBER:
        return {}
    text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).strip()
    if text.startswith("(") and text.endswith(")"):  # accountants' negatives
        text = "-" + text[1:-1]
    parts = _DECORATED.fullmatch(text)
    if not parts or (parts[1] and parts[2]):
        return {}
    found = {}
    for mark, pattern in _BY_DECIMAL_MARK.items():
        if pattern.fullmatch(parts[3]):
            digits = re.sub(rf"[^\d{mark}]", "", parts[3]).replace(",", ".")
            found[mark] = float(parts[1] + parts[2] + digits + (parts[4] or ""))
    return found


def number_in(text: str, decimal_mark: str | None) -> float | None:
    """None if `text` is no number. With no mark a lone point is the decimal mark, unless the mark is UNSURE."""
    if PLAIN.fullmatch(text) and (decimal_mark in (None, ".") or "." not in text):
        return float(text)
    found = readings(text)
    if not found:
        return None
    if decimal_mark in found:
        return found[decimal_mark]
    if decimal_mark in _BY_DECIMAL_MARK:
        raise InputError(
            f"{shown(text)} does not fit the decimal mark {decimal_mark!r} (--decimal) of the other numbers"
        )
    if len(set(found.values())) > 1:
        raise InputError(
            f"{shown(text)} could be {found['.']:g} or {found[',']:g}; say which with --decimal . or --decimal ,"
        )
    return next(iter(found.values()))


def text_of(value: Any) -> str:
    """A scalar as text, the same whether it came typed or as text: 7, 7.0 and "7" all give "7"."""
    if isinstance(value, str):
        if not value.isascii() and re.search("[\ud800-\udfff]", value):
            raise InputError(f"{shown(value)} is not valid Unicode")
        return value
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return (
            "" if math.isnan(value) else str(int(value) if value.is_integer() and math.fabs(value) < 2**53 else value)
        )
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, np.datetime64):
        return "" if np.isnat(value) else str(value)
    if isinstance(value, np.timedelta64):
        return "" if np.isnat(value) else f"{value / np.timedelta64(1, 's'):f}s"
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():f}s"
    if isinstance(value, int) and value.bit_length() > 4000:
        raise InputError("the number has too many digits")
    if isinstance(value, numbers.Integral | decimal.Decimal | datetime.date | datetime.time | uuid.UUID):
        return str(value)
    raise InputError(f"{shown(value)} is not a number, a truth value or text; name a nested field as parent.child")


@functools.lru_cache(maxsize=1 << 12)
def level_identity(level: str) -> str:
    """Equal for spellings that differ only in case, Unicode form, spacing or a closing full stop."""
    return " ".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".") or level
