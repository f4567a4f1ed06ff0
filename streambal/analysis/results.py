"""What `analyze` returns."""

from dataclasses import asdict, dataclass
from typing import Any

from streambal.text import figure, text_table


@dataclass(frozen=True)
class Effect:
    """One arm against the control, over the units that had a chance of both and have an outcome.

    Attributes:
        ipw: The inverse-probability estimate, which is unbiased.
        adjusted: The regression-adjusted estimate, with `standard_error` and the interval `low` to `high`.
        model: The regression that there were enough units for.
        p_value: From the randomisation test of "no arm has any effect"; None if there were no replays.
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


@dataclass(frozen=True)
class Analysis:
    """`arms` has each arm's units, missing outcomes and plain mean. `print` gives a table."""

    outcome: str
    control: str
    level: float
    replays: int
    arms: dict[str, dict[str, Any]]
    effects: list[Effect]
    notes: list[str]

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        arms = [
            [name, f"{arm['units']:,}", f"{arm['missing']:,}", figure(arm["mean"])] for name, arm in self.arms.items()
        ]
        effects = [
            [
                e.arm,
                figure(e.adjusted),
                f"{figure(e.low)} to {figure(e.high)}",
                figure(e.standard_error),
                figure(e.ipw),
                figure(e.p_value),
            ]
            for e in self.effects
        ]
        header = [
            f"against {self.control}",
            "adjusted",
            f"{100 * self.level:g}% interval",
            "std. error",
            "inverse-probability",
            "p",
        ]
        tables = [text_table(["arm", "units", "no outcome", f"mean {self.outcome}"], arms), text_table(header, effects)]
        test = [f"p is from {self.replays:,} replays of the design, and tests that no arm has any effect."] * bool(
            self.replays
        )
        return "\n\n".join([*tables, "\n".join([*test, *self.notes])]).rstrip()
