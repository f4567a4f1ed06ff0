"""The time by which jobs expire. It comes from the records, and one wrong time must not stop it."""

from dataclasses import asdict, dataclass
from typing import Any

from streambal.errors import InputError
from streambal.features.rules import Moment

_LATE_BEFORE_RESET = 3


@dataclass
class Clock:
    now: float = 0.0  # the latest time that any record has carried
    unit: str | None = None  # of the last epoch
    unit_is_settled: bool = False  # once two epochs in a row agree
    is_confirmed: bool = False  # whether a second record has come near `now`
    late: int = 0  # records far behind it since then
    set_by: str | None = None  # the job that set it
    refused: float | None = None  # the last time, if it was too far ahead

    def check(self, moment: Moment, longest_jump: float) -> None:
        """Refuse a time that does not fit the earlier ones, unless the one before it said the same."""
        if moment.unit and self.unit_is_settled and moment.unit != self.unit:
            raise InputError(
                f"this time is in {moment.unit}, but the earlier ones are in {self.unit}; "
                "--time-unit states the unit, if that was misjudged"
            )
        refused, self.refused = self.refused, None
        is_second = refused is not None and abs(moment.seconds - refused) <= longest_jump
        if self.now and moment.seconds > self.now + longest_jump and not is_second:
            self.refused = moment.seconds
            raise InputError(
                f"this time is {(moment.seconds - self.now) / 86_400:,.0f} days after the latest so far; "
                "if it is right, raise --max-time-jump"
            )
        if moment.unit:
            self.unit, self.unit_is_settled = moment.unit, moment.unit == self.unit

    def advance(self, seconds: float, lifetime: float, job: str | None) -> float:
        """Returns when a job that comes at this time starts."""
        if seconds > self.now + lifetime:
            self.is_confirmed, self.late, self.set_by = False, 0, job
        elif seconds >= self.now - lifetime:
            self.is_confirmed = True
        elif not self.is_confirmed:  # a lone record put the clock far ahead of those that follow it
            self.late += 1
            if self.late == _LATE_BEFORE_RESET:
                self.now, self.is_confirmed = seconds, True
            return seconds
        self.now = max(self.now, seconds)
        return self.now

    def save(self) -> dict[str, Any]:
        return asdict(self)
