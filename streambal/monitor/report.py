"""The self-contained HTML report on a run's output."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from streambal.analysis.differences import standardised_differences
from streambal.analysis.loading import load_run
from streambal.analysis.run import Course, Run
from streambal.analysis.sources import streams_of
from streambal.arrays import Floats, Ints
from streambal.config import Design, Settings
from streambal.online.bands import Walks, phase_chance
from streambal.online.ledger import Ledger
from streambal.online.policies import POLICIES, policy_named
from streambal.pages import render

_SEEDS = 5
_POINTS = 300
_MOST_MEANS = 6
_MOST_REFINED = 100_000
_TRADES = {
    "ours": ("barrier", "predictability", (0.52, 0.55, 0.6, 0.7, 0.8, 0.9)),
    "coin": ("walk", "randomness", (8, 4, 2, 1.3, 0.9, 0.5)),
}


def render_report(path: str, settings: Settings, *, compare: bool) -> str:
    run = load_run(streams_of(path, settings), settings, arms_optional=compare)
    description = f"Assigned by {settings.method}, with the {settings.preset} preset."
    if not run.has_arms:
        description = f"The file has no arms, so this is a trial run: {description[0].lower()}{description[1:]}"
    if settings.preset == "load":
        description += " Loads are cumulative here, in RMS demands; completions are left out."
    coins = [_curve(run, run.replay(_variant(settings, "random"), seed))[0] for seed in range(_SEEDS)]
    curves = {"coin": np.median(coins, axis=0), "ours": _curve(run, run.arms)[0]}
    counts = np.bincount(run.arms, minlength=len(run.names)).tolist()
    targets = [run.chances(arm).mean() for arm in range(len(run.names))]
    return render(
        "report.html",
        name=Path(path).name,
        description=description,
        items=len(run.arms),
        seeds=_SEEDS,
        prefix=curves["ours"][-1],
        coin_prefix=curves["coin"][-1],
        chart=_chart(curves),
        arms=[
            {"name": name, "count": count, "target": target}
            for name, count, target in zip(run.names, counts, targets, strict=True)
        ],
        covariates=standardised_differences(run, settings.columns),
        most_means=_MOST_MEANS,
        policies=_policies(run, settings) if compare else [],
        trade_off=_trade_off(run, settings) if compare else None,
    )


def _curve(run: Run, arms: Ints) -> tuple[Floats, float]:
    """The prefix discrepancy at evenly spaced points, and the discrepancy at the end."""
    marks = np.linspace(0, len(arms), _POINTS + 1).astype(int)
    cuts = np.union1d(marks, np.flatnonzero(np.diff(run.phases)) + 1).tolist()
    ledger, peaks = Ledger(len(run.feature_names), run.shares[run.phases[0]]), {0: 0.0}
    for start, stop in itertools.pairwise(cuts):
        if start and run.phases[start] != run.phases[start - 1]:
            ledger = ledger.reshared(run.shares[run.phases[start]])
        ledger.record(run.vectors[start:stop], arms[start:stop])
        peaks[stop] = ledger.peak
    return np.array([peaks[mark] for mark in marks.tolist()]), ledger.discrepancy


def _vertical_scale(most: float) -> tuple[list[tuple[float, float]], Callable[[float], float]]:
    """The grid lines, as heights with their values, and the height of any value."""
    most = most or 1.0
    step = 10 ** math.floor(math.log10(most / 4))
    step *= next(factor for factor in (1, 2, 2.5, 5, 10, 20) if 5 * factor * step >= most)

    def height(value: float) -> float:
        return round(float(250 - 240 * value / (5 * step)), 1)

    return [(height(level * step), level * step) for level in range(6)], height


def _chart(curves: dict[str, Floats]) -> dict[str, Any]:
    levels, height = _vertical_scale(max(float(curve.max()) for curve in curves.values()))
    across = np.linspace(70, 990, _POINTS + 1)
    return {
        "levels": levels,
        "lines": {
            kind: " ".join(f"{x:.1f},{height(y)}" for x, y in zip(across, curve, strict=True))
            for kind, curve in curves.items()
        },
    }


def _trial(run: Run, design: Design) -> dict[str, Any]:
    """A design's medians on these records."""
    results = []
    for seed in range(_SEEDS):
        walks: dict[Course, Walks] = {}
        curve, final = _curve(run, run.replay(design, seed, walks))
        bounds = [walk.bound(phase_chance(phase)) for (_, phase), walk in walks.items()]
        guessed, units = sum((walk.guesses() for walk in walks.values()), np.zeros(2))
        bound = math.nan if None in bounds else sum(filter(None, bounds))
        results.append([curve[-1], final, *([math.nan] * 2 if design.block else [bound, guessed / max(1, units)])])
    figures = dict(zip(("prefix", "final", "bound", "guessed"), np.median(results, axis=0).tolist(), strict=True))
    return figures | {"randomised": design.is_randomised}


def _policies(run: Run, settings: Settings) -> list[dict[str, Any]]:
    designs = {policy: _variant(settings, policy) for policy in POLICIES}
    if len(run.arms) * len(run.names) <= 2 * _MOST_REFINED:
        designs["refine, on held blocks"] = _variant(settings, "walk", block="hold", block_method="refine", strata=[])
    rows: list[dict[str, Any]] = [{"name": name} | _trial(run, design) for name, design in designs.items()]
    most = max(row["prefix"] for row in rows) or 1.0
    return [
        row | {"width": round(100 * row["prefix"] / most, 1)} for row in sorted(rows, key=lambda row: row["prefix"])
    ]


def _trade_off(run: Run, settings: Settings) -> dict[str, Any]:
    """Balance against predictability, along each of the two settings that trade them."""
    series: dict[str, list[dict[str, Any]]] = {
        kind: [
            _trial(run, _variant(settings, policy, **{name: value})) | {"label": f"--{name} {value:g}"}
            for value in values
        ]
        for kind, (policy, name, values) in _TRADES.items()
    }
    points = [point for line in series.values() for point in line]
    levels, height = _vertical_scale(max(point["prefix"] for point in points))
    least = min(0.9, math.floor(10 * min(point["guessed"] for point in points)) / 10)

    def across(guessed: float) -> float:
        return round(70 + 900 * (guessed - least) / (1 - least), 1)

    for point in points:
        point |= {"x": across(point["guessed"]), "y": height(point["prefix"])}
    ticks = [(across(tenth / 10), f"{10 * tenth}%") for tenth in range(round(10 * least), 11)]
    return {"levels": levels, "ticks": ticks, "series": series}


def _variant(settings: Settings, policy: str, **choice: Any) -> Design:
    """The run's settings under another policy."""
    kept: dict[str, Any] = {"randomness": settings.walk_randomness, "block_size": settings.block_size}
    if policy_named(policy).steering:
        kept["strata"] = settings.strata
    if policy_named(policy).parameter == "predictability":
        kept["predictability"] = settings.predictability
    return Design(policy=policy, **kept | choice)
