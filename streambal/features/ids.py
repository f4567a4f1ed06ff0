"""Ids. One person is one id, however a spreadsheet or a data frame wrote it, and a placeholder is no one."""

import decimal
import re
from collections.abc import Container
from typing import Any

import numpy as np

from streambal import limits
from streambal.errors import InputError, shown
from streambal.features import arrow
from streambal.features.values import text_of

_PLACEHOLDERS = {
    "",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nan",
    "nat",
    "null",
    "(null)",
    "none",
    "<none>",
    "nil",
    "<nil>",
    "\\n",
}
_PLACEHOLDERS |= {
    "undefined",
    "unknown",
    "-",
    "--",
    "?",
    ".",
    "[object object]",
    "00000000-0000-0000-0000-000000000000",
}
_LONGEST_WORD = 9  # among the placeholders
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'([0-9]+)""")  # how spreadsheets are made to keep leading zeros
_WHOLE = re.compile(r"(-?[0-9]+)\.0{1,6}")
_SCIENTIFIC = re.compile(r"[1-9]([.,][0-9]+)?([eE])\+([0-9]{1,3})")
_IS_ALPHANUMERIC = np.array([chr(byte).isalnum() and byte < 128 for byte in range(256)])


def exact_id(value: Any) -> str | None:
    """As text, compared exactly."""
    text = text_of(value)
    if len(text) > limits.ID_CHARACTERS:
        raise InputError(f"the id is longer than {limits.ID_CHARACTERS} characters")
    return text if text.strip() else None


def id_of(value: Any, kept: Container[str] = ()) -> str | None:
    """`kept` has the words that are ids after all."""
    text = value if type(value) is str and value.isascii() and len(value) <= limits.ID_CHARACTERS else exact_id(value)
    text = (text or "").strip()
    if text[:1] in "='" and (wrapped := _KEPT_AS_TEXT.fullmatch(text)):
        text = wrapped[1] or wrapped[2] or ""
    if (word := text.lower()) in _PLACEHOLDERS:
        return text if text and word in kept else None
    if "." in text and (whole := _WHOLE.fullmatch(text)):
        if len(whole[1]) > 15 and int(whole[1]) >= 2**53:
            raise _rounded(value)
        return whole[1]
    if "+" in text and (parts := _SCIENTIFIC.fullmatch(text)):
        # R writes 100000 as 1e+05 and loses nothing. Excel and %g keep six digits of a longer number.
        decimals, exponent = len(parts[1] or ".") - 1, int(parts[3])
        if exponent > 15 or (decimals < exponent and (parts[2] == "E" or decimals >= 5)):
            raise _rounded(value)
        return str(int(decimal.Decimal(text.replace(",", ".")))) if decimals <= exponent else text
    return text


def _rounded(value: Any) -> InputError:
    return InputError(
        f"the id {shown(value)} has been through a spreadsheet or a float, and may have lost its last digits; "
        "export the ids as text"
    )


def texts_and_doubts(column: Any) -> tuple[list[Any], list[int]] | None:
    """An array of text or whole numbers as a list, and the rows that either rule for ids might change."""
    texts = arrow.as_text(column)
    if texts is None:
        return None
    offsets, data = arrow.text_buffers(texts)
    starts, ends = offsets[:-1], offsets[1:]
    first, second, third, before_last, last = (
        data.take(at, mode="clip") for at in (starts, starts + 1, starts + 2, ends - 2, ends - 1)
    )
    lengths, zero, point = ends - starts, ord("0"), ord(".")
    doubts = (lengths == 0) | (lengths > limits.ID_CHARACTERS) | ~(_IS_ALPHANUMERIC[first] & _IS_ALPHANUMERIC[last])
    doubts |= (lengths <= _LONGEST_WORD) & (first > ord("9")) & (last > ord("9"))
    doubts |= (second == point) | (second == ord(",")) | (third == ord("+"))
    doubts |= (last == zero) & ((before_last == zero) | (before_last == point))
    doubts[arrow.null_rows(texts)] = True
    return texts.to_pylist(), np.flatnonzero(doubts).tolist()
