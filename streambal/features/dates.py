"""Dates and times, in their usual spellings, as seconds since 1970. One without a zone is taken as UTC."""

import datetime
import functools
import math
import re
from typing import NamedTuple

from streambal.errors import InputError, shown
from streambal.features import shapes
from streambal.features.shapes import NO_RUN, DateRuns, Plan, run_at

DAY_FIRST, MONTH_FIRST = "dmy", "mdy"
# A second in each unit that an epoch may be counted in.
EPOCH_UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "edt": -4, "est": -5, "cdt": -5, "cst": -6}
_ZONES |= {"mdt": -6, "mst": -7, "pdt": -7, "pst": -8}

_DAY, _NAME = r"(?P<day>00?)(st|nd|rd|th)?", r"(?P<name>[a-z]{3,9})\.?"
_TIME = (
    r"(?P<hour>00?)[:.](?P<minute>00)([:.](?P<second>00)([.,](?P<fraction>0+))?)? ?((?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>[a-z]{1,4})? ?((?P<sign>[+-])(?P<hours>0000|00?)(:(?P<minutes>00))?)?( utc| \([a-z ]+\))?"
)
_THEN_TIME = rf"((t|,? +|:| at ){_TIME})?"
_SPELLINGS = [  # compiled when first needed, which in most runs is never
    rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?{spelling}"
    for spelling in (
        rf"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?){_THEN_TIME}",
        r"(?P<year>0000)-(?P<month>00)",
        rf"(?P<day>00?)\. ?(?P<month>00?)\. ?(?P<year>0000){_THEN_TIME}",
        rf"(?P<first>00?)[/-](?P<other>00?)[/-](?P<year>0000|00){_THEN_TIME}",
        rf"(?P<day>00)\.(?P<month>00)\.(?P<year>00){_THEN_TIME}",
        rf"{_DAY}[-/. ]*{_NAME}[-/, ]*(?P<year>0000|00){_THEN_TIME}",
        rf"{_NAME}[- ]+{_DAY}[-, ]+(?P<year>0000){_THEN_TIME}",
        rf"{_NAME} +{_DAY} {_TIME} ?(?P<year>0000)",
        rf"{_NAME}[- ](?P<year>0000)",
    )
]
_COMPACT = re.compile(r"[12][0-9]{7}T[0-9]{4}[0-9.]*(Z|[+-][0-9:]{2,5})?")


class Spelling(NamedTuple):
    day_first: Plan
    month_first: Plan  # the same plan, where the spelling leaves no doubt
    has_short_year: bool

    def plan(self, order: str | None) -> Plan | None:
        if order is None:
            return self.day_first if self.day_first == self.month_first else None
        return self.day_first if order == DAY_FIRST else self.month_first


@functools.lru_cache(maxsize=1 << 12)
def spelling_of(shape: str) -> Spelling | None:
    shape = shape.strip().lower()
    match = next(filter(None, (re.fullmatch(pattern, shape) for pattern in _SPELLINGS)), None)
    if match is None:
        return None
    parts = {name: text for name, text in match.groupdict().items() if text}
    if parts.get("name", "may") not in _MONTHS or parts.get("zone", "z") not in _ZONES:
        return None

    def plan(day: str, month: str) -> Plan:
        groups = ["year", month, day, "hour", "minute", "second", "fraction", "hours", "minutes"]
        runs = [run_at(match, group) if group in parts else NO_RUN for group in groups]
        return shapes.date_plan(
            DateRuns._make(
                [
                    *runs,
                    10.0 ** len(parts.get("fraction", "")),
                    _MONTHS.get(parts.get("name", ""), 0),
                    -1 if parts.get("sign") == "-" else 1,
                    0 if "sign" in parts else 60 * _ZONES[parts.get("zone", "z")],
                    " ap".index(parts.get("half", " ")),
                    len(parts["year"]) == 2,
                    len(parts.get("hours", "")) == 4,
                ]
            )
        )

    plans = (plan("first", "other"), plan("other", "first")) if "first" in parts else (plan("day", "month"),) * 2
    return Spelling(plans[0], plans[1], len(parts["year"]) == 2)


def date_in(text: str, order: str | None) -> tuple[float, str | None] | None:
    """The time, and the order of day and month if the text proves it. None if it is not spelt as a date."""
    spelling = spelling_of(shapes.shape_of(text) or "")
    if spelling is None:
        return (iso_seconds(text), None) if _COMPACT.fullmatch(text) else None
    if plan := spelling.plan(order):
        readings = {None: shapes.value_of(text, plan)}
    else:
        readings = {way: shapes.value_of(text, spelling.plan(way) or ()) for way in (DAY_FIRST, MONTH_FIRST)}  # type: ignore[misc]
    valid = {way: seconds for way, seconds in readings.items() if not math.isnan(seconds)}
    if not valid:
        is_ordered = order and spelling.plan(None) is None
        raise InputError(f"{shown(text)} is not a date" + f" in the order {order} (--date-order)" * bool(is_ordered))
    if len(set(valid.values())) > 1:
        raise InputError(
            f"{shown(text)} could have the day or the month first; say which with --date-order dmy or --date-order mdy"
        )
    way, seconds = next(iter(valid.items()))
    return seconds, way if len(valid) == 1 else None


def iso_seconds(text: str) -> float:
    try:
        moment = datetime.datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{shown(text)} is not a time; give seconds or ISO 8601") from None


def epoch_unit(number: float) -> str:
    """By size. Any time from 1974 to 5138 is read rightly."""
    return next((unit for unit, second in EPOCH_UNITS.items() if abs(number) < 1e11 * second), "ns")
