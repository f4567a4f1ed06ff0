"""What one value means in its column, and how the values so far decide the column's kind.

A kind changes only at a value that calls for it, in order, so neither batching nor the connector can alter it.
"""

import re
from typing import Any

from streambal import limits
from streambal.errors import InputError, shown
from streambal.features import dates, shapes, units, values
from streambal.features.rules import ReadingRules
from streambal.features.shapes import Plan

NUMERIC, BOOLEAN, CATEGORICAL, CHOICES = "numeric", "boolean", "categorical", "choices"
# Numbers with units. Beside these three, plain numbers are in bytes or seconds.
QUANTITY, BINARY_SIZE, DURATION = units.SIZE, units.BINARY_SIZE, units.DURATION
DATE = "date"  # followed by the order of day and month, once a value has proved it
AMOUNT = "amount"  # declared to hold numbers of some kind, with none seen yet
WORDS = "words "  # followed by the few words seen so far, which may only be standing in for numbers
MIXED = "mixed"  # numbers, after such words
WITH_UNITS = (QUANTITY, BINARY_SIZE, DURATION)

MISSING, CHOICE_MARK = "", "\x1f"
_LARGEST_DEMAND, _LONGEST_LEVEL, _MOST_WORDS, _MOST_CHOICES = 1e30, 1000, 3, 1000
_PADDED = re.compile(r"0[0-9]+(-[0-9]{4})?")
_TIME_IN_NAME = re.compile(r"time|dura|elaps|wait|laten|delay|interval|period|ttl|(^|[^a-z])(age|run)($|[^a-z])")
_NUMBER_AND_UNIT = re.compile(r"([-+\d.,' \u00a0\u202f]*\d)\s?([a-zµμ]+)", re.IGNORECASE)
_TWO_CHOICES = re.compile(r"([1-9][0-9]?),([1-9][0-9]?)")


class Becomes(Exception):
    """The value shows that its column is of another kind."""

    def __init__(self, kind: str) -> None:
        self.kind = kind


class NeedsDeclaring(InputError):
    """The column's earlier values were read as the wrong kind. A look ahead can declare the right one in time."""

    def __init__(self, message: str, kind: str) -> None:
        super().__init__(message)
        self.kind = kind


def could_be_choices(text: str) -> bool:
    """Whether "1,3" may be options 1 and 3, as well as 1.3."""
    pair = _TWO_CHOICES.fullmatch(text)
    return bool(pair and int(pair[1]) < int(pair[2]) <= 30)


def choices_or_number(text: str, column: str) -> str:
    return (
        f"{shown(text)} could be the number {text.replace(',', '.')} or the choices {text.replace(',', ' and ')}; "
        f"say which with --decimal , or --multi-select {shown(column)}"
    )


class ColumnReader:
    def __init__(self, name: str, declared: str | None, preset: str, rules: ReadingRules) -> None:
        self.name, self.rules, self.is_declared = name, rules, declared is not None
        self.first_kind = AMOUNT if declared == NUMERIC and rules.version > 1 else declared
        self.range = (0.0, _LARGEST_DEMAND) if preset == "load" else (-limits.MAGNITUDE, limits.MAGNITUDE)
        self.notes: dict[str, str] = {}  # readings that were a choice, by topic
        self._needs_values = preset == "raw"

    def meaning(self, kind: str | None, value: Any, decimal: str | None) -> float | str:
        """A number, or a level's name."""
        if kind == CHOICES and isinstance(value, list | tuple):
            return self._choices([values.text_of(option) for option in value])
        text, decimal = values.text_of(value).strip(), decimal if isinstance(value, str) else "."
        word = text.casefold()
        if self.rules.is_missing(word, decimal):
            if self._needs_values:
                raise InputError("the value is missing, and the raw preset needs every value")
            if word in ("none", "na") and self.rules.version > 1:
                self.notes["kept"] = f"{shown(text)} is taken as missing; if it is a level, pass --not-missing {text}"
            return MISSING
        if kind == CATEGORICAL:
            return text[:_LONGEST_LEVEL]
        if kind == CHOICES:
            separator = self.rules.choice_separator
            separator = r"\s+" if separator == "space" else separator and re.escape(separator)
            return self._choices(re.split(separator or r"[,;|]|(?<=\d) +(?=\d)", text))
        if kind is None or kind == AMOUNT or kind.startswith(WORDS):
            return self._first_meaning(kind, text, word, decimal)
        number = self._number(kind, text, word, decimal)
        if kind == BOOLEAN and self.is_declared and number not in (0, 1):
            raise InputError(f"{shown(value)} is not true or false")
        if number is None:
            return self._word_among_numbers(kind, text)
        if not self.range[0] <= number <= self.range[1]:
            raise InputError(f"{shown(value)} is outside the range {self.range[0]:g} to {self.range[1]:g}")
        return number

    def plan(self, kind: str, shape: str, decimal: str | None) -> Plan | None:
        """How `meaning` reads every value of this shape, if none of them could change the kind."""
        if kind.startswith(DATE):
            return self._date_plan(kind, shape)
        found = units.plan_of(shape, kind)
        if found is None or ("." in shape and decimal not in (None, ".") and ":" not in shape):
            return None
        if found[0] not in (units.PLAIN, units.BARE_M, kind, QUANTITY if kind == BINARY_SIZE else kind):
            return None
        self._note_units(kind, shape, found[0])
        return found[1]

    def _first_meaning(self, kind: str | None, text: str, word: str, decimal: str | None) -> str:
        """The level of a word that has been seen before. Anything else says more of the kind."""
        seen = kind.removeprefix(WORDS).split("|") if kind and kind != AMOUNT else []
        if word in seen:
            return text
        if self.rules.version == 1:
            is_word = not (values.PLAIN.fullmatch(word) or values.readings(word))
            raise Becomes(BOOLEAN if word in values.TRUTH_WORDS else CATEGORICAL if is_word else NUMERIC)
        if kind is None and word in values.TRUTH_WORDS:
            raise Becomes(BOOLEAN)
        if kind != AMOUNT and _PADDED.fullmatch(text):
            raise Becomes(CATEGORICAL)
        if values.PLAIN.fullmatch(word) or values.readings(word):
            raise Becomes(MIXED if seen else NUMERIC)
        # After a word, "4G" is more likely a network than a size.
        if (shows := self._shows(text)) and not (seen and re.fullmatch(r"[0-9]+[A-Za-z]", text)):
            raise Becomes(self._kind_for(shows))
        if kind == AMOUNT:
            raise Becomes(NUMERIC)
        may_stand_in = len(seen) < _MOST_WORDS and len(word) < 40 and not re.search(r"[\d|]", word)
        raise Becomes(WORDS + "|".join([*seen, word]) if may_stand_in else CATEGORICAL)

    def _shows(self, text: str) -> str | None:
        shape = shapes.shape_of(text) or ""
        if dates.spelling_of(shape) or dates.date_in(text, None):
            return DATE
        if found := units.plan_of(shape, QUANTITY):
            return found[0]
        parts = _NUMBER_AND_UNIT.fullmatch(text) if shape else None
        unit = parts and values.readings(parts[1]) and units.unit_of(parts[2], QUANTITY)
        return unit[0] if unit else None

    def _kind_for(self, shows: str) -> str:
        if shows == units.BARE_M:
            return DURATION if _TIME_IN_NAME.search(self.name.casefold()) else QUANTITY
        return shows

    def _number(self, kind: str, text: str, word: str, decimal: str | None) -> float | None:
        if kind.startswith(DATE):
            return self._date(kind, text)
        if word in values.TRUTH_WORDS:
            return values.TRUTH_WORDS[word]
        if self.rules.version == 1:
            return values.number_in(text, decimal)
        if kind in WITH_UNITS and (plan := self.plan(kind, shapes.shape_of(text) or "", decimal)):
            return shapes.value_of(text, plan)
        if decimal in (None, values.UNSURE) and could_be_choices(text):
            raise InputError(choices_or_number(text, self.name))
        if kind == NUMERIC and not self.is_declared and len(text) > 2 and _PADDED.fullmatch(text):
            raise NeedsDeclaring(
                f"{shown(text)} has a leading zero, so the column may hold codes and not amounts; say which with "
                f"--categorical {shown(self.name)} or --numeric {shown(self.name)}",
                CATEGORICAL,
            )
        number = values.number_in(text, decimal)
        return number if number is not None or kind in (BOOLEAN, MIXED) else self._with_unit(kind, text, decimal)

    def _with_unit(self, kind: str, text: str, decimal: str | None) -> float | None:
        shows = self._shows(text)
        if kind == DURATION and units.amount_in(text, kind) is not None:
            shows = DURATION
        if shows is None or shows == DATE:
            return None
        if kind == NUMERIC:
            raise Becomes(self._kind_for(shows))
        if kind == QUANTITY and shows in (DURATION, BINARY_SIZE):
            flag, reading = ("durations", "minutes") if shows == DURATION else ("sizes", "MiB, and G is 1,024 M")
            raise NeedsDeclaring(
                f"{shown(text)} does not fit how the column's earlier units were read; "
                f"pass --{flag} {shown(self.name)}, under which m is {reading}",
                shows,
            )
        if shows != units.BARE_M and (shows == DURATION) != (kind == DURATION):
            raise InputError(f"{shown(text)} is a {shows}, but the rest of the column is not")
        self._note_units(kind, text, shows)
        parts = _NUMBER_AND_UNIT.fullmatch(text)
        number, unit = (values.number_in(parts[1], decimal), units.unit_of(parts[2], kind)) if parts else (None, None)
        return number * unit[1] / unit[2] if number is not None and unit else units.amount_in(text, kind)

    def _note_units(self, kind: str, text: str, shows: str) -> None:
        name = shown(self.name)
        if shows == units.BARE_M and kind == QUANTITY:
            self.notes["m"] = (
                f"m is taken as a thousandth; for minutes pass --durations {name}, and for MiB --sizes {name}"
            )
        elif shows == units.BARE_M:
            self.notes["m"] = f"m is taken as {'minutes' if kind == DURATION else 'MiB'}"
        elif shows == QUANTITY == kind and re.search("[kmgtp]b?$", text.strip(), re.IGNORECASE):
            self.notes["k"] = f"K, M and G are taken as powers of 1,000; for 1,024 pass --sizes {name}"
        elif re.fullmatch(r"\s*[0-9]+:[0-9.]+\s*", text):
            self.notes["clock"] = "12:34 is taken as minutes and seconds"

    def _date_plan(self, kind: str, shape: str) -> Plan | None:
        spelling = dates.spelling_of(shape)
        if spelling and spelling.has_short_year:
            self.notes["year"] = "years of two digits are taken as 1940 to 2039"
        return spelling.plan(self._order(kind)) if spelling else None

    def _order(self, kind: str) -> str | None:
        return kind.partition(" ")[2] or self.rules.date_order

    def _date(self, kind: str, text: str) -> float | None:
        self._date_plan(kind, shapes.shape_of(text) or "")
        if found := dates.date_in(text, self._order(kind)):
            if found[1]:
                raise Becomes(f"{DATE} {found[1]}")
            return found[0]
        if not (self.is_declared and values.PLAIN.fullmatch(text)):
            return None
        if re.fullmatch("(19|20)[0-9]{6}", text):
            return dates.iso_seconds(text)
        return float(text) / dates.EPOCH_UNITS[dates.epoch_unit(float(text))]

    def _word_among_numbers(self, kind: str, text: str) -> str:
        if kind == BOOLEAN:  # yes, no, maybe
            return text[:_LONGEST_LEVEL]
        if kind == MIXED or (kind != NUMERIC and not self.is_declared and text[0].isalpha()):
            return text[:_LONGEST_LEVEL]
        name, what = shown(self.name), "a date" if kind.startswith(DATE) else "a number"
        several = re.search(r"\w[,;| ]\w", text) and self.rules.version > 1
        raise InputError(
            f"{shown(text)} is not {what}, unlike the rest of the column; if it means no value pass "
            f"--missing {shown(text)}, and if the column holds categories pass --categorical {name}"
            + f", or --multi-select {name} if it holds several choices"
            * bool(several)
        )

    def _choices(self, options: list[str]) -> str:
        chosen = {
            values.level_identity(option.strip()): option.strip()[:_LONGEST_LEVEL]
            for option in options
            if option.strip()
        }
        if len(chosen) > _MOST_CHOICES:
            raise InputError(f"it has over {_MOST_CHOICES} choices")
        return CHOICE_MARK.join(option.replace(CHOICE_MARK, " ") for option in chosen.values())
