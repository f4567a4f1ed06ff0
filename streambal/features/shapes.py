"""Text as a shape and its runs of digits, so that one plan reads every value that is spelt the same way.

"2021-03-04" has the shape "0000-00-00" and the runs 2021, 3 and 4. A plan is a row of numbers that says what
each run means. The same functions follow it in Python, for one value, and in a kernel, for a column.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from streambal.arrays import Bytes, Floats, Ints
from streambal.features import arrow
from streambal.jit import inline, kernel
from streambal.online import simd

MOST_RUNS, _LONGEST_RUN, LONGEST_TEXT = 10, 15, 64
NO_RUN = MOST_RUNS  # its value is zero
PLAN_SIZE = 22
# A plan starts with its type. An amount's has a sign and then terms: (whole·power + fraction)·times / (power·over).
_TYPE, _SIGN, _TERMS = range(3)
_AMOUNT, _DATE = 1.0, 2.0
_TERM_SIZE, MOST_TERMS = 5, 4

_ZEROED = str.maketrans("123456789", "0" * 9)
_RUNS = re.compile("[0-9]+")


class Term(NamedTuple):
    whole: int
    fraction: int
    power: float
    times: float
    over: float = 1.0


class DateRuns(NamedTuple):
    """Which run holds each part."""

    year: int
    month: int
    day: int
    hour: int
    minute: int
    second: int
    fraction: int
    zone_hours: int
    zone_minutes: int
    power: float  # of the fraction
    named_month: int
    zone_sign: int
    named_zone: int  # in minutes
    half_day: int  # 1 for AM and 2 for PM
    short_year: bool
    packed_zone: bool  # as in +0130


Plan = tuple[float, ...]


def amount_plan(sign: float, terms: Sequence[Term]) -> Plan:
    return _padded([_AMOUNT, sign, *(part for term in terms for part in term)])


def date_plan(runs: DateRuns) -> Plan:
    return _padded([_DATE, *runs])


def _padded(plan: list[float]) -> Plan:
    return (*map(float, plan), *[0.0] * (PLAN_SIZE - len(plan)))


def shape_of(text: str) -> str | None:
    """None for text that no plan could read."""
    if len(text) > LONGEST_TEXT:
        return None
    shape = text.translate(_ZEROED)
    return None if "0" * (_LONGEST_RUN + 1) in shape or len(_RUNS.findall(shape)) > MOST_RUNS else shape


def run_at(match: re.Match[str], group: int | str) -> int:
    """Which run of the matched shape a group is."""
    return len(_RUNS.findall(match.string, 0, match.start(group))) if match[group] else NO_RUN


def value_of(text: str, plan: Plan) -> float:
    """NaN for a date that does not exist."""
    runs = list(map(float, _RUNS.findall(text)))
    return _follow(plan, runs + [0.0] * (MOST_RUNS + 1 - len(runs)))


def values_of(array: Any, plan_for: Callable[[str], Plan | None]) -> Floats:
    """A column of text, with NaN wherever the shape has no plan."""
    offsets, data = arrow.text_buffers(array)
    runs, codes = np.zeros((len(array), MOST_RUNS + 1)), np.empty(len(array), dtype=np.int64)
    _split(offsets, data, runs, codes)
    which, firsts = arrow.groups(codes)
    plans = np.zeros((len(firsts), PLAN_SIZE))
    for index, text in enumerate(arrow.take(array, firsts).to_pylist()):
        if text and (shape := shape_of(text)) and (plan := plan_for(shape)):
            plans[index] = plan
    values = np.empty(len(array))
    _follow_all(plans, which, runs, values)
    return values


@kernel
def _split(offsets: Ints, data: Bytes, runs: Floats, codes: Ints) -> None:
    """Each text's runs, and a 64-bit hash of its shape."""
    text = simd.address(data)
    for row in range(len(codes)):
        code, count, run, length = np.uint64(0xCBF29CE484222325), 0, 0, 0
        for i in range(offsets[row], min(offsets[row + 1], offsets[row] + 4 * LONGEST_TEXT + 1)):
            byte: Any = np.int64(text[i])
            if 48 <= byte <= 57:
                run, length, byte = run * 10 + byte - 48, length + 1, 48
            elif length:
                runs[row, min(count, MOST_RUNS - 1)], count, run, length = run, count + 1, 0, 0
            code = (code ^ np.uint64(byte)) * np.uint64(0x100000001B3)
        if length:
            runs[row, min(count, MOST_RUNS - 1)] = run
        codes[row] = np.int64(code)


@kernel
def _follow_all(plans: Floats, which: Ints, runs: Floats, values: Floats) -> None:
    for row in range(len(values)):
        plan = simd.shift(simd.address(plans), which[row] * PLAN_SIZE)
        values[row] = _follow(plan, simd.shift(simd.address(runs), row * (MOST_RUNS + 1)))


@inline
def _follow(plan: Any, runs: Any) -> float:
    if plan[_TYPE] == _DATE:
        return _seconds_since_1970(plan, runs)
    total = 0.0 if plan[_TYPE] == _AMOUNT else math.nan
    for at in range(_TERMS, PLAN_SIZE, _TERM_SIZE):
        power = plan[at + 2]
        if power:
            total += (runs[int(plan[at])] * power + runs[int(plan[at + 1])]) * plan[at + 3] / (power * plan[at + 4])
    return float(plan[_SIGN] * total)


@inline
def _seconds_since_1970(plan: Any, runs: Any) -> float:
    """The plan's entries from 1 are those of `DateRuns`."""
    year, month = int(runs[int(plan[1])]), int(runs[int(plan[2])] + plan[11])
    day = 1 if plan[3] == NO_RUN else int(runs[int(plan[3])])
    hour, minute, second = runs[int(plan[4])], runs[int(plan[5])], runs[int(plan[6])]
    zone = runs[int(plan[8])]
    zone = (zone // 100 * 60 + zone % 100 if plan[16] else zone * 60) + runs[int(plan[9])]
    if plan[15]:
        year += 2000 if year < 40 else 1900
    is_leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
    days_in_month = 28 + is_leap if month == 2 else 30 + (month + month // 8) % 2
    if (
        not (1 <= month <= 12 and 1 <= day <= days_in_month)
        or hour > (12 if plan[14] else 24)
        or max(minute, second) > 60
    ):
        return math.nan
    if plan[14]:
        hour = hour % 12 + 12 * (plan[14] - 1)
    # Years are counted from March, which puts each leap day last.
    year -= month <= 2
    days = 365 * year + year // 4 - year // 100 + year // 400 + (153 * ((month + 9) % 12) + 2) // 5 + day - 719_469
    whole = 86_400.0 * days + 3600.0 * hour + 60.0 * (minute - plan[12] * zone - plan[13]) + second
    return float(whole + runs[int(plan[7])] / plan[10])
