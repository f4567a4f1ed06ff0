"""What `analyze` returns."""

from dataclasses import asdict, dataclass, field
from typing import Any

from streambal.text import figure, text_table


@dataclass(frozen=True)
class Interval:
    """For the effect, and for the lift: the effect as a part of the control's level, where that is clearly positive."""

    low: float
    high: float
    lift_low: float | None
    lift_high: float | None

    @property
    def is_clear(self) -> bool:
        return self.low > 0 or self.high < 0


@dataclass(frozen=True)
class Effect:
    """One arm against the control, over the units that had a chance of both and have an outcome.

    Attributes:
        ipw: The inverse-probability estimate, which is unbiased unless the outcome is a ratio.
        adjusted: The regression-adjusted estimate, with `standard_error` and the interval `low` to `high`.
        model: The regression that there were enough units for.
        p_value: From the randomisation test, or None without replays. With `planned`, one that holds at every look.
        lift: The estimate as a part of the control's level, with `lift_low` and `lift_high`.
        corrected: Intervals that hold for all arms and outcomes at once; `corrected_p_value` likewise.
        is_thin: Whether the outcome is too rare or heavy-tailed, for arms of this size, to trust the interval.
    """

    arm: str
    units: int
    ipw: float
    adjusted: float
    standard_error: float
    low: float
    high: float
    model: str
    p_value: float | None
    outcome: str = ""
    lift: float | None = None
    lift_low: float | None = None
    lift_high: float | None = None
    corrected: Interval | None = None
    corrected_p_value: float | None = None
    is_thin: bool = False

    @property
    def deciding(self) -> Interval:
        return self.corrected or Interval(self.low, self.high, self.lift_low, self.lift_high)


@dataclass(frozen=True)
class Segment:
    """The effects among the units with one value of a column. They are corrected over all segments."""

    column: str
    value: str
    effects: list[Effect]


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    p_value: float | None
    detail: str


@dataclass(frozen=True)
class Analysis:
    """`print` gives tables.

    Attributes:
        outcome: The first outcome.
        arms: Each arm's units, missing outcomes and plain mean of that outcome. `by_outcome` has them for all.
        effects: For each outcome and arm.
        checks: Of the data. If one has failed, the effects should not be acted on.
    """

    outcome: str
    control: str
    level: float
    replays: int
    arms: dict[str, dict[str, Any]]
    effects: list[Effect]
    notes: list[str]
    by_outcome: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    segments: list[Segment] = field(default_factory=list)
    planned: int | None = None

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        failed = "\n".join(f"FAILED CHECK, {check.name}: {check.detail}" for check in self.checks if not check.passed)
        parts, title = [failed], f"{100 * self.level:g}% interval"
        for outcome, arms in self.by_outcome.items():
            rows = [
                [name, f"{arm['units']:,}", f"{arm['missing']:,}", figure(arm["mean"])] for name, arm in arms.items()
            ]
            parts.append(text_table(["arm", "units", "no outcome", f"mean {outcome}"], rows))
            rows = [
                [e.arm, *_estimates(e), figure(e.standard_error), figure(e.ipw), figure(e.corrected_p_value)]
                for e in self.effects
                if e.outcome == outcome
            ]
            header = [
                f"against {self.control}",
                "adjusted",
                title,
                "lift",
                "its interval",
                "std. error",
                "inverse-probability",
                "p",
            ]
            parts.append(text_table(header, rows))
        if self.segments:
            rows = [
                [f"{s.column}={s.value}", e.outcome, e.arm, f"{e.units:,}", *_estimates(e)]
                for s in self.segments
                for e in s.effects
            ]
            parts.append(
                text_table(["segment", "outcome", "arm", "units", "adjusted", title, "lift", "its interval"], rows)
            )
        passed = ["The counts, the covariates' balance and the missing outcomes pass their checks."] * (
            bool(self.checks) and not failed
        )
        return "\n\n".join(filter(None, [*parts, "\n".join([*passed, *self.notes])]))


def percent(part: float | None) -> str:
    return "-" if part is None else f"{100 * part:+.3g}%" if abs(part) < 9.99 else f"{100 * part:+,.0f}%"


def _estimates(effect: Effect) -> list[str]:
    interval = effect.deciding
    lifts = "-" if interval.lift_low is None else f"{percent(interval.lift_low)} to {percent(interval.lift_high)}"
    return [figure(effect.adjusted), f"{figure(interval.low)} to {figure(interval.high)}", percent(effect.lift), lifts]
