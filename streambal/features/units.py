"""Amounts with units: Kubernetes quantities, and sizes and durations as schedulers and monitoring tools print them.

Sizes come out in bytes, and durations in seconds.
"""

import functools
import re
from collections.abc import Iterator

from streambal.features import shapes
from streambal.features.shapes import NO_RUN, Plan, Term, run_at

# What a spelling shows about its column. A lone "m" is milli, minutes or mebibytes, and only Docker and its
# like write sizes as "2g".
PLAIN, SIZE, BINARY_SIZE, BARE_M, DURATION = "plain", "size", "binary size", "m", "duration"

_PREFIXES = "kmgtpe"
_SECONDS = {
    "ns": (1, 1e9),
    "us µs μs": (1, 1e6),
    "ms msec": (1, 1e3),
    "s sec secs second seconds": (1, 1),
    "m min mins minute minutes": (60, 1),
    "h hr hrs hour hours": (3600, 1),
    "d day days": (86_400, 1),
    "w wk week weeks": (604_800, 1),
    "mo month months": (2_629_800, 1),
    "y yr yrs year years": (31_557_600, 1),
}
_TIME_UNITS = {name: factors for names, factors in _SECONDS.items() for name in names.split()}
_NUMBER = r"(?=\.?0)(?P<whole>0+)?(?:\.(?P<fraction>0+))?"
_TERM = re.compile(rf"{_NUMBER} ?(?P<unit>[a-zµμ]*)", re.IGNORECASE)
_TERMS = re.compile(r"(0*\.?0+ ?[a-zµμ]+,? ?)+", re.IGNORECASE)
_CLOCK = re.compile(
    r"((?P<days>0+)(-|\+| ?(d|days?),? ?))?(?P<a>0+):(?P<b>00)(:(?P<c>00))?(\.(?P<fraction>0+))?", re.IGNORECASE
)
_ISO_DURATION = re.compile(r"P(0+W|0+D)?(T(0+H)?(0+M)?(0+(\.0+)?S)?)?")


@functools.lru_cache(maxsize=1 << 12)
def plan_of(shape: str, column: str) -> tuple[str, Plan] | None:
    """What the spelling shows, and how to read it in a column of SIZE, BINARY_SIZE or DURATION."""
    start = len(shape) - len(shape.lstrip("+- "))
    sign, shape = -1.0 if "-" in shape[:start] else 1.0, shape.rstrip()
    if start > 1 and shape[:start].strip() != shape[start - 1 : start].strip():
        return None
    found = None
    if term := _TERM.fullmatch(shape, start):
        if unit := unit_of(term["unit"], column):
            found = unit[0], [_term(term, *unit[1:])]
    elif clock := _CLOCK.fullmatch(shape, start):
        found = DURATION, list(_clock_terms(clock))
    elif _TERMS.fullmatch(shape, start) or _ISO_DURATION.fullmatch(shape, start):
        terms = list(_TERM.finditer(shape.replace("T", " "), start))
        if 0 < len(terms) <= shapes.MOST_TERMS and all(term["unit"].lower() in _TIME_UNITS for term in terms):
            found = DURATION, [_term(term, *_TIME_UNITS[term["unit"].lower()]) for term in terms]
    # With more digits, the plan's arithmetic would no longer round as float() does.
    if found is None or (found[0] == PLAIN and shape.count("0") > 15):
        return None
    return found[0], shapes.amount_plan(sign, found[1])


def unit_of(unit: str, column: str) -> tuple[str, float, float] | None:
    """What a unit shows, and what it multiplies and divides by."""
    lower = unit.lower()
    if not unit:
        return PLAIN, 1, 1
    if unit == "m":
        return BARE_M, *{DURATION: (60, 1), BINARY_SIZE: (1 << 20, 1)}.get(column, (1, 1000))
    if lower in _TIME_UNITS and (column == DURATION or unit == lower or len(unit) > 2):
        return DURATION, *_TIME_UNITS[lower]
    if unit in ("n", "u"):
        return SIZE, 1, 1e9 if unit == "n" else 1e6
    if lower in ("b", "byte", "bytes"):
        return SIZE, 1, 1
    if lower[0] not in _PREFIXES or lower[1:] not in ("", "b", "i", "ib", "n", "c"):
        return None
    power, per_node_or_core = 1 + _PREFIXES.index(lower[0]), lower[1:] in ("n", "c")
    if unit in ("g", "t") or (per_node_or_core and unit[0].isupper()):
        return BINARY_SIZE, 1024.0**power, 1
    if per_node_or_core or unit in ("p", "e"):
        return None
    return SIZE, (1024.0 if "i" in lower or column == BINARY_SIZE else 1000.0) ** power, 1


def _term(match: re.Match[str], times: float, over: float) -> Term:
    return Term(run_at(match, "whole"), run_at(match, "fraction"), 10.0 ** len(match["fraction"] or ""), times, over)


def _clock_terms(clock: re.Match[str]) -> Iterator[Term]:
    """As in Slurm, two fields are minutes and seconds, but hours and minutes after days."""
    groups = ["a", "b", "c"] if clock["c"] else ["a", "b"]
    factors = [3600, 60, 1] if clock["c"] or clock["days"] else [60, 1]
    yield Term(run_at(clock, "days"), NO_RUN, 1, 86_400)
    for group, factor in zip(groups, factors, strict=False):
        digits = clock["fraction"] if group == groups[-1] else None
        yield Term(
            run_at(clock, group), run_at(clock, "fraction") if digits else NO_RUN, 10.0 ** len(digits or ""), factor
        )


def amount_in(text: str, column: str) -> float | None:
    """One amount, as a column of that kind would read it."""
    found = plan_of(shapes.shape_of(text) or "", column)
    is_fit = found and (found[0] in (PLAIN, BARE_M) or (found[0] == DURATION) == (column == DURATION))
    return shapes.value_of(text, found[1]) if found and is_fit else None
