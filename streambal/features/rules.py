"""The rules by which a run reads values. Every connector's values pass through them."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from streambal.errors import InputError, shown
from streambal.features import dates, ids, values

# Version 1 knows plain numbers, truth words and categories. A state keeps the version that it was made with.
RULES_VERSION = 2
_LATER_MISSING_WORDS = "undefined <none> <unknown> <nil> (null) #null! #div/0! #value! #ref! #num! 0000-00-00 n.a. --"


class Moment(NamedTuple):
    seconds: float
    unit: str | None = None  # of an epoch whose unit was guessed from its size


class ReadingRules:
    def __init__(
        self,
        version: int = RULES_VERSION,
        missing: Iterable[str] = (),
        not_missing: Iterable[str] = (),
        date_order: str | None = None,
        choice_separator: str | None = None,
    ) -> None:
        self.version, self.date_order, self.choice_separator = version, date_order, choice_separator
        stated, self._kept = (
            {word.strip().casefold() for word in missing},
            {word.strip().casefold() for word in not_missing},
        )
        later = _LATER_MISSING_WORDS.split() if version > 1 else ()
        self.missing_words = values.MISSING_WORDS.union(later, stated) - self._kept
        codes = {number for word in stated for number in list(values.readings(word).values())[:1]}
        self.missing_numbers = frozenset(codes if version > 1 else ())
        # Version 1 compares a code such as -999 as text, which rules out the quick paths for numbers.
        self.numbers_are_plain = not (stated & values.TRUTH_WORDS.keys() or (codes and version == 1))
        self.id_of = functools.partial(ids.id_of, kept=frozenset(self._kept)) if version > 1 else ids.exact_id

    def is_missing(self, word: str, decimal: str | None) -> bool:
        """For stripped, case-folded text. A stated code matches by value, so -99 is also -99.0."""
        if word in self.missing_words:
            return True
        if not self.missing_numbers:
            return False
        found = values.readings(word)
        return found.get(decimal or ".", next(iter(found.values()), None)) in self.missing_numbers

    def moment_of(self, value: Any, unit: str | None) -> Moment | None:
        """A record's time, or None if it has none."""
        text = values.text_of(value).strip()
        if not text or (self.version > 1 and text.casefold() in self.missing_words):
            return None
        if values.PLAIN.fullmatch(text) and math.isfinite(number := float(text)):
            guessed = None if unit or self.version == 1 else dates.epoch_unit(number)
            return Moment(number / dates.EPOCH_UNITS[unit or guessed or "s"], guessed)
        if self.version > 1 and (found := dates.date_in(text, self.date_order)):
            return Moment(found[0])
        try:
            return Moment(dates.iso_seconds(text))
        except InputError:
            raise InputError(f"{shown(value)} is not a time; give a date and time, or an epoch") from None
