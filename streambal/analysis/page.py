"""The results page: one self-contained file that leads with the decision."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streambal.analysis.differences import standardised_differences
from streambal.analysis.estimation import Estimator
from streambal.analysis.loading import Progress
from streambal.analysis.results import Analysis, Effect, percent
from streambal.pages import render
from streambal.text import figure

_LOOKS = 12
_MOST_COVARIATES = 40


def results_page(result: Analysis, estimator: Estimator, progress: Progress) -> str:
    failed, history = [check for check in result.checks if not check.passed], _history(estimator, progress)
    clear = [effect for effect in result.effects if effect.deciding.is_clear]
    outcomes = [
        {
            "name": name,
            "arms": arms,
            "rows": _bars([(effect.arm, effect) for effect in result.effects if effect.outcome == name]),
            "segments": _bars(
                [
                    (f"{segment.column}: {segment.value}" + f", {effect.arm}" * (len(arms) > 2), effect)
                    for segment in result.segments
                    for effect in segment.effects
                    if effect.outcome == name
                ]
            ),
        }
        for name, arms in result.by_outcome.items()
    ]
    covariates = standardised_differences(estimator.run, estimator.design.columns)
    savings = [
        {"effect": effect, "more": max(0, round(effect.units * (one.coin_variance / effect.standard_error**2 - 1)))}
        for effect, one in zip(result.effects, estimator.comparisons, strict=True)
        if effect.standard_error**2 > 1e-9 * one.coin_variance
    ]
    return render(
        "results.html",
        result=result,
        name=estimator.design.name,
        failed=failed,
        verdicts=[_verdict(effect) for effect in clear],
        is_thin=any(effect.is_thin for effect in result.effects),
        outcomes=outcomes,
        charts=[_chart(points) for points in history.values() if len(points) > 1],
        covariates=sorted(covariates, key=lambda row: -row["difference"])[:_MOST_COVARIATES],
        savings=savings,
    )


def _verdict(effect: Effect) -> str:
    size = figure(abs(effect.adjusted)) if effect.deciding.lift_low is None else percent(abs(effect.lift or 0))[1:]
    return f"{effect.arm} {'raises' if effect.adjusted > 0 else 'lowers'} {effect.outcome} by {size}"


def _bars(labelled: Sequence[tuple[str, Effect]]) -> list[dict[str, Any]]:
    """Intervals on one axis, in percent of its width: of the lifts if all have one, and otherwise of the effects."""
    has_lifts = all(effect.deciding.lift_low is not None for _, effect in labelled)
    spans: list[Any] = [
        (e.deciding.lift_low, e.lift, e.deciding.lift_high)
        if has_lifts
        else (e.deciding.low, e.adjusted, e.deciding.high)
        for _, e in labelled
    ]
    low, high = min([0, *(span[0] for span in spans)]), max([0, *(span[2] for span in spans)])
    spell = percent if has_lifts else figure

    def place(value: float) -> float:
        return round(4 + 92 * (value - low) / (high - low or 1.0), 1)

    return [
        {
            "label": label,
            "effect": effect,
            "places": list(map(place, span)),
            "zero": place(0),
            "texts": list(map(spell, span)),
            "has_lift": has_lifts,
            "tone": "unclear" if not effect.deciding.is_clear else "up" if effect.adjusted > 0 else "down",
        }
        for (label, effect), span in zip(labelled, spans, strict=True)
    ]


def _history(estimator: Estimator, progress: Progress) -> dict[tuple[str, str], list[Effect]]:
    """Each effect among the units that had come by each of some looks."""
    history: dict[tuple[str, str], list[Effect]] = {}
    arrival = estimator.run.progress()
    for look in range(1, _LOOKS + 1):
        for comparison in estimator.compare(arrival <= look / _LOOKS):
            effect = estimator.effect(comparison, len(estimator.comparisons), part=look / _LOOKS)
            history.setdefault((effect.outcome, effect.arm), []).append(effect)
        progress("Estimating over time", look, _LOOKS)
    return history


def _chart(points: list[Effect]) -> dict[str, Any]:
    # The first intervals are far wider than the rest, and are cut off.
    ends = [0.0, *(end for effect in points[len(points) // 6 :] for end in (effect.deciding.low, effect.deciding.high))]
    low, high = min(ends), max(ends)

    def height(value: float) -> float:
        return round(float(np.clip(170 - 160 * (value - low) / (high - low or 1.0), 4, 176)), 1)

    def line(values: list[tuple[int, float]]) -> str:
        return " ".join(f"{62 + 330 * units / points[-1].units:.1f},{height(value)}" for units, value in values)

    band = [(e.units, e.deciding.low) for e in points] + [(e.units, e.deciding.high) for e in reversed(points)]
    marks = [value for value in (low, high) if abs(height(value) - height(0)) > 14]
    return {
        "effect": points[-1],
        "band": line(band),
        "line": line([(effect.units, effect.adjusted) for effect in points]),
        "levels": [(height(value), value) for value in (0.0, *marks)],
    }
