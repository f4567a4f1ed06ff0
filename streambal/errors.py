"""The errors that streambal raises on purpose, and helpers to word them."""

import difflib
from collections.abc import Iterable


class StreambalError(Exception):
    """Base of every error whose message is meant for the user."""


class ConfigError(StreambalError, ValueError):
    """A setting or argument is wrong."""


class InputError(StreambalError, ValueError):
    """An item or an input file is wrong."""


class StateError(StreambalError, ValueError):
    """Stored state is damaged, in use, or belongs to another run."""


class StoreAway(StateError):
    """The store cannot be reached just now."""


class OutlierWarning(UserWarning):
    """One item is so much larger than the others that it dominates the discrepancy."""


def shown(value: object, limit: int = 60) -> str:
    """A user's value, quoted and cut short enough for a message."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 1] + "…"


def suggestion(name: str, known: Iterable[str], closeness: float = 0.6) -> str:
    """A "did you mean" clause, or nothing when no known name is close."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=closeness)
    return f"; did you mean {shown(by_folded[close[0]])}?" if close else ""
