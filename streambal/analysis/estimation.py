"""From a run and its outcomes to the effects, with the checks and the corrections."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from streambal.analysis import checks
from streambal.analysis.comparison import Comparison, Looks, comparable
from streambal.analysis.loading import Progress, no_progress
from streambal.analysis.outcomes import Outcome
from streambal.analysis.replays import replayed
from streambal.analysis.results import Analysis, Effect, Segment
from streambal.analysis.run import Run
from streambal.analysis.segments import Segments
from streambal.analysis.shares import UNSEEN_ARMS
from streambal.arrays import Flags
from streambal.config import Design
from streambal.errors import ConfigError, InputError, shown, suggestion
from streambal.online.rng import resolve_seed


@dataclass
class Estimator:
    run: Run
    design: Design
    outcomes: Sequence[Outcome]
    control: str | None = None
    level: float = 0.95
    planned: int | None = None

    def __post_init__(self) -> None:
        names = self.run.names
        control = str(self.control) if self.control is not None else "control" if "control" in names else names[0]
        if control not in names:
            raise ConfigError(f"control: {shown(control)} is not one of the arms{suggestion(control, names)}")
        self._base = names.index(control)
        self._arms = [arm for arm, name in enumerate(names) if arm != self._base and name != UNSEEN_ARMS]
        self.comparisons: list[Comparison] = []

    def compare(self, among: Flags | None = None) -> Iterator[Comparison]:
        for outcome in self.outcomes:
            for arm in self._arms:
                if (members := comparable(self.run, outcome, arm, self._base, among)) is not None:
                    yield Comparison(self.run, outcome, arm, self._base, members)

    def effect(
        self,
        comparison: Comparison,
        family: int,
        p_values: tuple[float | None, float | None] = (None, None),
        part: float = 1.0,
    ) -> Effect:
        """`family` is how many effects are corrected for together, and `part` how much of the run this one covers."""
        alpha, looks = 1 - self.level, self._looks(part)
        own = comparison.interval(alpha, looks)
        return Effect(
            self.run.names[comparison.arm],
            comparison.units,
            comparison.ipw,
            comparison.estimate,
            comparison.standard_error,
            own.low,
            own.high,
            comparison.model,
            p_values[0],
            comparison.outcome,
            comparison.lift,
            own.lift_low,
            own.lift_high,
            comparison.interval(alpha / family, looks),
            p_values[1],
            comparison.is_thin,
        )

    def _looks(self, part: float = 1.0) -> Looks | None:
        units = part * np.count_nonzero(self.run.by_design)
        return Looks(units / self.planned, 1 - self.level) if self.planned else None

    def analysis(
        self,
        replays: int,
        segments: Sequence[Segments] = (),
        progress: Progress = no_progress,
        *,
        may_refuse: bool = True,
    ) -> Analysis:
        run, looks = self.run, self._looks()
        checks.refuse_wrong_shares(run)
        self.comparisons = comparisons = list(self.compare())
        replays = 0 if looks else replays
        count, seed = max(replays, checks.LEAST_REPLAYS), resolve_seed(self.design.seed)
        found = replayed(run, self.design, comparisons, self.outcomes, seed, count, progress)
        results = checks.checks_of(run, self.outcomes, found, may_refuse=may_refuse)
        if not comparisons:
            raise InputError("no arm can be compared: each side needs at least two outcomes in a shared phase")
        as_extreme = (found.statistics[: replays + 1] >= found.statistics[0] * (1 - 1e-9)).mean(axis=0).tolist()
        own = [one.p_value_at_any_look(looks) for one in comparisons] if looks else as_extreme
        p_values = list(zip(own, holm(own), strict=True)) if looks or replays else [(None, None)] * len(comparisons)
        effects = [self.effect(one, len(comparisons), p) for one, p in zip(comparisons, p_values, strict=True)]
        by_outcome = {outcome.name: self._by_arm(outcome) for outcome in self.outcomes}
        by_segment = self._segments(segments, progress)
        first, notes = self.outcomes[0].name, list(self._notes(effects, by_segment, replays))
        return Analysis(
            first,
            run.names[self._base],
            self.level,
            replays,
            by_outcome[first],
            effects,
            notes,
            by_outcome,
            results,
            by_segment,
            self.planned,
        )

    def _segments(self, segments: Sequence[Segments], progress: Progress) -> list[Segment]:
        names = [(segment.columns[0], value) for segment in segments for value, _ in segment.groups()]
        family, found = len(names) * len(self.comparisons), list[Segment]()
        for name, (_, members) in zip(
            names, (group for segment in segments for group in segment.groups()), strict=True
        ):
            found.append(Segment(*name, [self.effect(one, family) for one in self.compare(members)]))
            progress("Estimating by segment", len(found), len(names))
        return found

    def _by_arm(self, outcome: Outcome) -> dict[str, dict[str, Any]]:
        table, is_known = {}, outcome.is_known
        for arm, name in enumerate(self.run.names):
            own = (self.run.arms == arm) & self.run.by_design
            units, known = int(np.count_nonzero(own)), outcome.values[own & is_known]
            denominator = known[:, 1].sum() if known.shape[1] == 2 else len(known)
            mean = float(known[:, 0].sum() / denominator) if denominator else None
            table[name] = {"units": units, "missing": units - len(known), "mean": mean}
        table.pop(UNSEEN_ARMS, None)
        return table

    def _notes(self, effects: list[Effect], segments: list[Segment], replays: int) -> Iterator[str]:
        run = self.run
        for effect in effects:
            if effect.is_thin:
                yield (
                    f"Warning: {effect.outcome} is too rare or heavy-tailed for arms of this size, so the interval for "
                    f"{shown(effect.arm)} was widened and may still miss. More units, equal arms or --cap would help."
                )
            if effect.model != "separate slopes":
                yield f"Arm {shown(effect.arm)} has few units for its covariates; its model has {effect.model}."
        for outcome in self.outcomes:
            compared = {effect.arm for effect in effects if effect.outcome == outcome.name}
            for name in (run.names[arm] for arm in self._arms if run.names[arm] not in compared):
                yield f"Arm {shown(name)} has too few outcomes of {outcome.name}, in phases shared with the control."
            if missing := np.count_nonzero(~outcome.is_known & run.by_design):
                yield (
                    f"Left out of {outcome.name}, with no outcome: {missing:,} units. "
                    "This is valid only if the arm does not affect who has one."
                )
        if outside := np.count_nonzero(~run.by_design):
            yield f"Left out, because the design gave them no probability: {outside:,} units."
        if self.planned:
            yield f"The intervals and p hold however often you look, and are tuned for {self.planned:,} units."
        elif replays:
            yield f"p is from {replays:,} replays of the design. All holds for one look; --planned allows many."
        if len(effects) > 1:
            yield f"Corrected for {len(effects)} comparisons: the intervals by Bonferroni's method, and p by Holm's."
        if segments:
            yield "The segments' intervals are corrected for all the segments, by Bonferroni's method."
            yield from _differences_between(segments, bool(self.planned))
        if any(effect.is_thin for segment in segments for effect in segment.effects):
            yield "Warning: some segments are too thin for their intervals to be trusted."


def holm(p_values: Sequence[float]) -> list[float]:
    order = np.argsort(p_values)
    corrected = np.empty(len(order))
    corrected[order] = np.minimum(np.maximum.accumulate(np.array(p_values)[order] * np.arange(len(order), 0, -1)), 1.0)
    return list(corrected.tolist())


def _differences_between(segments: list[Segment], is_peeking: bool) -> Iterator[str]:
    """Cochran's Q: an effect that is clear in one segment and not in another need not differ between them."""
    groups: dict[tuple[str, str, str], list[Effect]] = {}
    for segment in segments:
        for effect in segment.effects:
            if effect.standard_error > 0 and not effect.is_thin:
                groups.setdefault((segment.column, effect.outcome, effect.arm), []).append(effect)
    for (column, outcome, arm), effects in groups.items():
        if len(effects) > 1:
            estimates, weights = np.array([(effect.adjusted, effect.standard_error**-2) for effect in effects]).T
            q = weights @ (estimates - weights @ estimates / weights.sum()) ** 2
            p = min(1.0, len(groups) * float(special.chdtrc(len(effects) - 1, q)))
            when = ", for one look" * is_peeking
            yield f"That {shown(arm)} has the same effect on {outcome} whatever the {column}: p = {p:.2g}{when}."
